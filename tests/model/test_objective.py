import numpy as np
import pytest

from ttosc_jax.core.objective import frame_delay_s, mean_over_tasks, slot_weights

# Three slots of one cell and two services. The second has no task.
DEMAND = np.array([[[1.0, 3]], [[0, 0]], [[10, 0]]])
DELAY_S = np.array([[[4.0, 8]], [[9, 9]], [[1, 9]]])


def test_tasks_count_alike_within_a_slot_and_slots_with_tasks_within_a_frame():
    slots_s = mean_over_tasks(DELAY_S, DEMAND)
    assert slots_s.tolist() == [7, 0, 1]
    assert frame_delay_s(slots_s, DEMAND) == 4
    assert slot_weights(DEMAND) @ (DELAY_S * DEMAND).sum((1, 2)) == pytest.approx(4)
