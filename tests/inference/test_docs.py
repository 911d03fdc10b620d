"""The examples in docs/inference.md run, and their own assertions hold."""

import re
from pathlib import Path

import pyro


def test_the_examples_run():
    page = Path(__file__).parents[2] / "docs" / "inference.md"
    examples = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    assert len(examples) == 6 and all("assert" in example for example in examples)
    names = {}
    with pyro.get_param_store().scope():
        for example in examples:
            exec(compile(example, str(page), "exec"), names)
