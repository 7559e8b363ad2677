"""Messages are data, which each caller shows in its own terms."""

import ast
import inspect
import pickle
import re
from pathlib import Path

import pytest
from helpers import shifted

import ruviii as ruv
from ruviii._messages import Argument, Cure, Fact, listening, message_of, muted, speaking_as, warn

PARTS = (
    Fact(Argument("unwanted"), " column '`size`' has under ", Argument("min_size", 3), " rows."),
    Cure("Use coarser ", Argument("biology"), "."),
    Cure("Lower ", Argument("min_size"), ", or ", Argument("biology"), "."),
    Cure("Add samples."),
)
AS_RECIPE = "`batch` column '`size`' has under 3 rows. Use coarser `cell_type`. Add samples."


def as_recipe():
    return speaking_as(lambda batch, cell_type: None, unwanted="batch", biology="cell_type")


def test_a_step_shows_every_cure():
    assert str(ruv.InputError(*PARTS)) == (
        "`unwanted` column '`size`' has under `min_size=3` rows. Use coarser `biology`. "
        "Lower `min_size`, or `biology`. Add samples."
    )


def test_a_recipe_renames_arguments_and_drops_the_cures_that_it_cannot_offer():
    with pytest.warns(ruv.RuvWarning) as caught, as_recipe():
        warn(*PARTS)
    assert [str(one.message) for one in caught] == [AS_RECIPE]
    assert caught[0].filename == __file__
    with pytest.raises(ruv.InputError) as raised, as_recipe():
        raise ruv.InputError(*PARTS)
    assert str(raised.value) == AS_RECIPE


def test_a_label_that_looks_like_an_argument_is_shown_as_typed():
    adata = shifted(90, 30)
    adata.obs["site"] = "`biology`. Give `size`"
    with pytest.raises(ruv.InputError, match=re.escape("single level '`biology`. Give `size`'.")):
        ruv.pp.prps(adata, "site", biology="type")


def test_one_topic_can_be_held_back():
    heard = []
    with listening(lambda message: heard.append(message.text())):
        with muted("scale"):
            warn("Held back.", topic="scale")
            warn("Passed on.")
        with muted():
            warn("Held back too.")
        warn("Afterwards.", topic="scale")
    assert heard == ["Passed on.", "Afterwards."]


def test_an_error_is_made_and_pickled_as_any_other():
    assert ruv.InputError().args == ()
    assert ruv.InputError("text", 2).args == ("text", 2)
    copied = pickle.loads(pickle.dumps(ruv.InputError(*PARTS)))
    assert str(copied) == str(ruv.InputError(*PARTS))
    assert [cure.needs for cure in message_of(copied).cures] == [
        {"biology"},
        {"biology", "min_size"},
        set(),
    ]


def test_no_step_hides_an_argument_in_plain_text():
    """A recipe could neither rename such an argument nor drop its cure."""
    functions = [getattr(space, name) for space in (ruv.pp, ruv.tl) for name in space.__all__]
    arguments = {name for function in functions for name in inspect.signature(function).parameters}
    arguments -= {"adata", "reference"}
    hidden = []
    for path in Path(ruv.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        docstrings = [node.value for node in nodes if isinstance(node, ast.Expr)]
        for node in nodes:
            is_text = isinstance(node, ast.Constant) and node not in docstrings
            if is_text and path.parent.name != "pl":
                named = arguments.intersection(re.findall(r"`(\w+)[`=]", str(node.value)))
                hidden += [f"{path.name}:{node.lineno} {name}" for name in named]
    assert hidden == []
