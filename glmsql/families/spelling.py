"""Families and links as people write them: by name, as a call in R's manner, or as another library's object."""

from __future__ import annotations

import math
import numbers
import re
from dataclasses import dataclass, field
from typing import Any

from glmsql.errors import GlmsqlError, did_you_mean
from glmsql.families.distributions import DISTRIBUTIONS, Distribution, NegativeBinomial, Tweedie
from glmsql.families.links import LINKS, Link, power_link

_LONGEST = 200
_CALL = re.compile(r"([A-Za-z][\w. -]*+)\s*+(?:\((.*)\))?", re.DOTALL)
_PREFIX = re.compile(r"^(?:\w+::|(?:(?:sm|statsmodels|api|genmod|families|links|glum)\.)+)", re.ASCII)
# Names are compared in lower case, with only their letters and digits.
_FAMILIES = {name.replace("_", ""): name for name in (*DISTRIBUTIONS, "tweedie", "negative_binomial", "quasi")} | {
    "normal": "gaussian",
    "bernoulli": "binomial",
    "inversenormal": "inverse_gaussian",
    **dict.fromkeys(("negbin", "negbinomial", "nbinom", "nbinom2", "nb"), "negative_binomial"),
}
_LINKS = {name.replace("_", ""): name for name in LINKS} | {"cauchy": "cauchit", "inversepower": "inverse"}
_POWERS = {"1/mu^2": -2.0, "1/mu": -1.0}
# What each argument is taken for. A family's first is the one that needs no keyword.
_KEYWORDS = {
    "tweedie": {"p": "p", "power": "p", "var_power": "p", "variance_power": "p", "link_power": "link_power"},
    "negative_binomial": {"theta": "theta", "alpha": "alpha"},
    "quasi": {"link": "link", "variance": "variance"},
}
_VARIANCES = {
    "constant": "gaussian",
    "mu": "quasipoisson",
    "mu(1-mu)": "quasibinomial",
    "mu^2": "tweedie(2)",
    "mu^3": "tweedie(3)",
}


@dataclass(frozen=True)
class _Call:
    name: str
    """In the form in which names are compared."""
    positional: list[str] = field(default_factory=list)
    keywords: dict[str, str] = field(default_factory=dict)


def read_family(family: Any, link: Any) -> tuple[Distribution, Link]:
    """`link` takes the place of an object's own. It must agree with one that the text names."""
    own, given = None, None if link is None else read_link(link)
    if library := _library(family):
        distribution, default = _from_object(family, library, with_link=given is None)
    else:
        distribution, own, default = _from_text(family)
    if own and given and own != given:
        raise GlmsqlError(f"The family {family!r} names a link, and `link` is {given.name!r}. Give only one.")
    return distribution, given or own or default or LINKS[distribution.default_link]


def read_link(link: Any) -> Link:
    if library := _library(link):
        name, power = _class_name(link).removesuffix("link"), getattr(link, "power", None)
        if isinstance(power, numbers.Real):
            return power_link(1 - _exact(power) if library == "glum" else _exact(power))
        call = _Call(name)
    elif isinstance(link, str) and (exponent := _POWERS.get("".join(link.split()))):
        return power_link(exponent)
    else:
        call = _call(link, "link")
    values = [*call.positional, *call.keywords.values()]
    if call.name == "power" and len(values) == 1:
        return power_link(_number(values[0], link))
    if call.name not in _LINKS or values:
        shown = type(link).__name__ if library else link
        raise GlmsqlError(f"There is no link {shown!r}. {did_you_mean(call.name, [*LINKS, 'power(0.25)'])}")
    return LINKS[_LINKS[call.name]]


def _from_text(text: Any) -> tuple[Distribution, Link | None, Link | None]:
    """With the link that it names, and any default that is not the distribution's own."""
    call = _call(text, "family")
    if (name := _FAMILIES.get(call.name)) is None:
        known = [*DISTRIBUTIONS, "tweedie(1.5)", "negative_binomial"]
        raise GlmsqlError(f"There is no family {text!r}. {did_you_mean(call.name, known)}")
    roles = _KEYWORDS.get(name, {}) | {"link": "link"}
    order = list(dict.fromkeys(role for role in roles.values() if role not in ("alpha", "link_power")))
    given = dict(zip(order, call.positional, strict=False))
    given |= {roles[key.replace(".", "_")]: v for key, v in call.keywords.items() if key.replace(".", "_") in roles}
    clash = {"link", "link_power"} <= given.keys() or {"theta", "alpha"} <= given.keys()
    numbered = "link" in given and not given["link"][:1].isalpha() and "/" not in given["link"]
    if len(given) < len(call.positional) + len(call.keywords) or clash or numbered:
        form = f"{name}({', '.join(f'{role}=...' for role in order)})"
        raise GlmsqlError(f"There is no family {text!r}. The most that it takes is {form}.")

    link = read_link(given["link"]) if "link" in given else None
    values = {role: _number(value, text) for role, value in given.items() if role not in ("link", "variance")}
    if name == "tweedie":
        tweedie = _tweedie(values.get("p"))
        default = power_link(1 - tweedie.p) if "var.power" in call.keywords else None  # as in R's statmod
        return tweedie, power_link(values["link_power"]) if "link_power" in values else link, default
    if name == "negative_binomial":
        return _negative_binomial(_over(values["alpha"]) if "alpha" in values else values.get("theta")), link, None
    if name == "quasi":
        if (variance := "".join(given.get("variance", "constant").split())) not in _VARIANCES:
            raise GlmsqlError(f"The quasi family has no variance {variance!r}. {did_you_mean(variance, _VARIANCES)}")
        return _from_text(_VARIANCES[variance])[0], link, LINKS["identity"]
    return DISTRIBUTIONS[name], link, None


def _from_object(family: Any, library: str, *, with_link: bool) -> tuple[Distribution, Link | None]:
    """Both libraries measure a negative binomial by 1 / theta, though glum calls that theta."""
    name = _FAMILIES.get(_class_name(family).removesuffix("distribution"))
    if name is None or isinstance(family, type):
        shown = getattr(family, "__name__", type(family).__name__)
        advice = f"Write {shown}(), with its brackets." if name else did_you_mean(shown, DISTRIBUTIONS)
        raise GlmsqlError(f"{library}'s {shown} cannot be the family. {advice}")
    glum = library == "glum"
    distribution: Distribution
    if name == "tweedie":
        distribution = _tweedie(_exact(family.power if glum else family.var_power))
    elif name == "negative_binomial":
        distribution = _negative_binomial(_over(_exact(family.theta if glum else family.alpha)))
    else:
        distribution = DISTRIBUTIONS[name]
    if not glum:
        return distribution, read_link(family.link) if with_link else None
    power = distribution.variance_power
    return distribution, None if power is None else LINKS["log" if power else "identity"]


def _tweedie(power: float | None) -> Tweedie:
    if power is None or not (power == 0 or 1 <= power < math.inf):
        raise GlmsqlError("The Tweedie family needs a variance power of 0, or 1 or more, as in 'tweedie(1.5)'.")
    return Tweedie(f"tweedie({power:.15g})", "log", True, power)


def _negative_binomial(theta: float | None) -> NegativeBinomial:
    if theta is not None and not 0 < theta <= 1e300:
        raise GlmsqlError(
            "The negative binomial family needs a positive theta under 1e300, as in 'negative_binomial(2)'."
        )
    return NegativeBinomial("negative_binomial" + ("" if theta is None else f"({theta:.15g})"), "log", False, theta)


def _call(text: Any, what: str) -> _Call:
    written = text.strip() if isinstance(text, str) else ""
    found = _CALL.fullmatch(_PREFIX.sub("", written)) if len(written) <= _LONGEST else None
    if found is None:
        raise GlmsqlError(f"The {what} must be a name, or a name and a number such as 'tweedie(1.5)'; got {text!r}.")
    call = _Call(re.sub(r"[\W_]", "", found[1].lower()).removesuffix("distribution"))
    for argument in found[2].split(",") if (found[2] or "").strip() else ():
        keyword = re.fullmatch(r"\s*([\w.]+)\s*=(.*)", argument, re.DOTALL)
        value = (keyword[2] if keyword else argument).strip().strip("'\"")
        if keyword and keyword[1].lower() in call.keywords:
            raise GlmsqlError(f"The {what} {text!r} gives `{keyword[1]}` twice.")
        if keyword:
            call.keywords[keyword[1].lower()] = value
        else:
            call.positional.append(value)
    return call


def _number(written: str, whole: object) -> float:
    try:
        value = float(written)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise GlmsqlError(f"{whole!r} needs a finite number in its brackets.")
    return value


def _library(thing: Any) -> str | None:
    """Known by its module's name, so that neither library is imported. A subclass could mean anything."""
    module = (thing if isinstance(thing, type) else type(thing)).__module__.partition(".")[0]
    return module if module in ("statsmodels", "glum") else None


def _class_name(thing: Any) -> str:
    return (thing if isinstance(thing, type) else type(thing)).__name__.lower().replace("_", "")


def _exact(value: Any) -> float:
    """By its digits, since glum keeps 1.3 as a 32-bit float."""
    return float(str(value))


def _over(alpha: float) -> float:
    return 1 / alpha if alpha else math.inf
