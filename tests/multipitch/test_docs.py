import re
from pathlib import Path


def test_the_examples_of_decoding_run():
    page, names = (Path(__file__).parents[2] / "docs" / "decode.md").read_text(), {}
    for example in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(example, names)
    assert names["logits"].grad.any()
