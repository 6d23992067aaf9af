"""What every export shares: the laws that it holds, and users' names made safe for generated code."""

import re
import unicodedata
from collections.abc import Iterable

from hensoc.errors import InputError
from hensoc.soc.law.control_law import Law
from hensoc.soc.law.estimators import JaeschkeTemperatures, Perceptron
from hensoc.soc.law.model import Model
from hensoc.soc.law.polynomial import Polynomial

_LONGEST = 26  # with a prefix and a number, within the 32 characters that small controllers allow


def exported_laws(model: Model, fallbacks: bool) -> dict[str, Law]:
    """The main law under '', then each fallback under its failed sensor."""
    laws = {"": model.law} | {name: entry.law for name, entry in model.fallbacks.items() if fallbacks}
    for law in laws.values():
        if not isinstance(law.gradient, Polynomial | Perceptron | JaeschkeTemperatures):
            raise InputError(
                f"{model.name}: an estimate of the kind '{law.gradient.kind}' cannot be exported. "
                "Design the model with the default method, or use hensoc serve."
            )
    return laws


def plain(text: str) -> str:
    """One line of ASCII that can neither end a comment nor open a pragma."""
    text = unicodedata.normalize("NFKD", text.replace("°", "deg"))
    text = "".join(character for character in text if not unicodedata.combining(character))
    return re.sub(r"[^\w .,:;+=<>%'\[\]()/-]|/(?=/)", "?", text, flags=re.ASCII)


def identifiers(names: Iterable[str]) -> dict[str, str]:
    """For each name, letters, digits and single underscores that differ from all others in more than their case."""
    found: dict[str, str] = {}
    taken: set[str] = set()
    for name in names:
        stem = re.sub(r"[^A-Za-z0-9]+", "_", plain(name)).lstrip("_")[:_LONGEST].rstrip("_") or "tag"
        word, number = stem, 1
        while word.lower() in taken:
            word = f"{stem}_{(number := number + 1)}"
        taken.add(word.lower())
        found[name] = word
    return found


def origin(model: Model, sha256: str) -> str:
    """Which model an export was made from. `sha256` is its file's, if known."""
    digest = f", SHA-256 {sha256[:16]}" if sha256 else ""
    return f"the hensoc model '{plain(model.name)}' (method {plain(model.method)}{digest})"
