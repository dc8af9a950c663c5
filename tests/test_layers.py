import re
from pathlib import Path

import trajsim

LAYERS = [
    ["kernels"],
    ["_version", "errors", "limits", "tables"],
    ["physics"],
    ["sampling"],
    ["results"],
    ["storage"],
    ["progress", "driver", "simulation", "rate_sweep", "rate_files"],
    ["plots"],
    ["paper"],
    ["cli", "__init__", "__main__"],
]
LEVEL = {part: level for level, parts in enumerate(LAYERS) for part in parts}


def test_imports_point_one_way():
    package = Path(trajsim.__file__).parent
    for part in package.iterdir():
        for source in [part] if part.suffix == ".py" else part.glob("**/*.py"):
            for imported in re.findall(r"(?:from|import) trajsim\.(\w+)", source.read_text("utf-8")):
                assert LEVEL[imported] <= LEVEL[part.stem], f"{source} imports {imported}"
