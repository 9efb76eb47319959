"""The low-rank engine against the exact one, on hard shapes.

python tests/benchmarks/agreement.py [ROWS]
"""

import sys
from pathlib import Path

from ssanova import SSANOVA

sys.path.insert(0, str(Path(__file__).parents[1]))
from hard_shapes import disagreement, hard_shapes

if __name__ == "__main__":
    print("shape: rms difference in standard errors, largest change in a standard error")
    for name, shape in hard_shapes(int(sys.argv[1]) if sys.argv[1:] else 2000).items():
        model = SSANOVA(*shape)
        shift, spread = disagreement(model.fit(engine="exact"), model.fit(engine="lowrank"))
        print(f"{name}: {shift:.3f}, {spread:.1%}", flush=True)
