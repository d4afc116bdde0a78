"""Write api.md from the docstrings. Run it after changing a public name or its docstring."""

import functools
import inspect
import re
from pathlib import Path

import fusionjax as fj

SECTIONS = {
    "Fitting": "fit Model Fit load compare_priors read_table load_cars",
    "Priors": "Fusion Normal SpikeSlab Mixture FusedLasso FusedHorseshoe Lasso Horseshoe "
    "FactorSelection ConstrainedSelection",
    "Families": "Gaussian Bernoulli Binomial Poisson NegativeBinomial",
    "Your own model": "sample Gibbs from_numpyro polya_gamma",
    "Your own prior or family": "Prior TermInfo Kernel Conditional Likelihood check_prior Family",
    "Errors and warnings": "InputError FusionWarning ConvergenceWarning",
}
WITH_MEMBERS = ("Model", "Fit", "Prior", "Kernel", "Conditional", "Likelihood", "Family")


def signature(name, function):
    parameters = inspect.signature(function).parameters.values()
    plain = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return f"{name}{inspect.Signature(plain)}"


def prose(docstring):
    """A Google-style docstring as Markdown."""
    text = re.sub(r"\n {8}", " ", inspect.cleandoc(docstring))
    text = re.sub(r"^(Args|Attributes):\n", "", text, flags=re.M)
    text = re.sub(r"^(Returns|Raises):\n +", r"\1: ", text, flags=re.M)
    return re.sub(r"^ {4}(\w+): ", r"- `\1`: ", text, flags=re.M).replace("\n    ", "\n")


def entry(name):
    item = getattr(fj, name)
    bare = inspect.isclass(item) and (issubclass(item, Exception) or name == "Fit")
    yield f"### {name}"
    if not (bare or inspect.isabstract(item)):
        yield f"`{signature(name, item)}`"
    yield prose(item.__doc__)
    for key, member in vars(item).items() if name in WITH_MEMBERS else ():
        if key.startswith("_") or not member.__doc__:
            continue
        if inspect.isfunction(member):
            yield f"**`{signature(f'{name}.{key}', member)}`**\n\n{prose(member.__doc__)}"
        elif isinstance(member, property | functools.cached_property):
            yield f"**`{name}.{key}`**\n\n{prose(member.__doc__)}"


def render():
    listed = " ".join(SECTIONS.values()).split()
    assert set(listed) == set(fj.__all__) - {"__version__"}, "SECTIONS must list every public name"
    parts = [
        "# API reference",
        "These names are the whole public interface. Submodules are private.",
    ]
    for title, names in SECTIONS.items():
        parts += [f"## {title}", *(part for name in names.split() for part in entry(name))]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(render(), encoding="utf-8")
