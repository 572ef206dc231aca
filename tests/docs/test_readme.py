"""The README's examples run, and its links lead somewhere.

Run as a script, this file tries the examples on an installed package, without pytest.
"""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]


def run_example(position):
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    examples = re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    assert len(examples) == 2
    names = {}
    exec(examples[position], names)
    return examples[position], names


def test_the_first_example_gains_what_it_says():
    example, names = run_example(0)
    assert f"from {names['step'].vaf_before:.2f} to {names['step'].vaf:.2f}" in example


def test_the_example_identifies_its_system():
    _, names = run_example(1)
    assert names["model"].score(*names["data"].test).nrmse.item() < 0.15


def test_links_and_make_targets_exist():
    targets = re.findall(r"^([a-z-]+):", (ROOT / "Makefile").read_text("utf-8"), re.MULTILINE)
    for page in ("README.md", "CONTRIBUTING.md"):
        text = (ROOT / page).read_text(encoding="utf-8")
        links = re.findall(r"\]\((?!https?:|#)([^)#]+)", text)
        assert links
        assert [link for link in links if not (ROOT / link).exists()] == []
        assert set(re.findall(r"(?:^|`)make ([a-z-]+)", text, re.MULTILINE)) <= set(targets)


if __name__ == "__main__":
    test_the_first_example_gains_what_it_says()
    test_the_example_identifies_its_system()
