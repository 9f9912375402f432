"""The mathematics. It knows the delay through `CostModel` alone."""
