"""The sizes at which the solvers outside `core` change how they compute.

None changes what is promised of a result. Times are processor time on a CPU, for the default
scenario unless another size is named, as cells x services. A limit on memory has no time. Nothing
has been timed on an accelerator.
"""

# Which method

# Up to this many cells a routing is an array, whose size grows with the cells squared.
FEW_CELLS = 32
# A problem joins the first group that has room for its replicas; a last group takes any number.
# With (1,), projected gradient takes 1.4 times as long. With (1, 2, 3) it gains a tenth, for 3 s
# of compiling. At 20 x 200, the groups are 1.9 times as fast as lists alone.
WIDTHS = (1, 3, 5)
# Up to this many cells, lists are certified twice as often. That is 1.1 times as fast at 50 cells,
# the same at 200, and 1.2 times as slow at 1,000.
OFTEN_UP_TO_CELLS = 100
# Up to this many cells, searches run side by side in compiled programs. At 9 cells those end 0.3 %
# below best responses. At 20 x 60 the two end alike, and best responses take a tenth of the time.
BATCHED_CELLS = 10
# Marginal gains group their columns by so many origins with tasks. At 20 x 200 that makes a search
# 1.3 times as fast.
HEIGHTS = (4, 10)
# A brief program with up to this many entries in its arguments is compiled without optimisations.
# For the forecaster that takes 0.6 s and not 2.1 s.
BRIEF_ENTRIES = 2**18
# If a step of the bound with a price for each origin needs memory for more entries, only the
# aggregated bound is taken.
MOST_BOUND_ENTRIES = 2**24

# A server weighs about so many entries of demand in one best response, and a frame is searched with
# about so many at most.
VISIT_ENTRIES, MOST_ENTRIES = 2**12, 2**18

# How much at once

# Replicas x origins x problems of a chunk. It stays in the cache: 2,500 is no faster.
CHUNK_ENTRIES = 6144
# Rows of a chunk of lists. At 50 cells, 256 and 4,096 are no faster.
FEWEST_ROWS = 1024
# A chunk's problems are read from at most this many cells for each row, which limits memory.
CELLS_A_ROW = 32
# Columns of a chunk of marginal gains, which limits its memory.
CHUNK_COLUMNS = 32
# On an accelerator, chunks of lists grow so that there are no more than this. An untuned guess.
ACCELERATOR_CHUNKS = 16
# The problems and the slots of a piece, which is one call from the host. Twice as many make one
# slot take 1.6 times as long, and a long search only 5 % shorter. The second is an untuned guess.
CPU_PIECE, ACCELERATOR_PIECE = 3200, 2**14
MOST_PIECE_SLOTS = 160
# A batch of more pieces than this gets pieces up to this many times as large, and is then 1.4
# times as fast. Projected gradient takes one of fewer as a single group: it compiles in 1.7 s and
# not 3 s, and runs 1.2 times as long.
LARGE_PIECE = 8
# Searches and forecasts in one call: the episodes of a default comparison.
MOST_SEARCHES = 32
# Routing entries of the frames that are bounded in one call. A quarter as many are no faster on
# a CPU. An accelerator takes all frames of a default comparison.
CPU_BOUND_ENTRIES, ACCELERATOR_BOUND_ENTRIES = 2**17, 2**22
# Limits on memory. Routing entries of a piece, of a group of searches, of the slots that are scored
# together; and pairs in a batch of forecasts.
PIECE_ENTRIES, SEARCH_ENTRIES, SCORED_ENTRIES = 2**23, 2**21, 2**24
FORECAST_ENTRIES = 2**11
