"""What people call the columns and the kinds in a stream table. Case, spaces, - and _ do not count."""


def _split(names: str) -> tuple[str, ...]:
    return tuple(names.split("|"))


def _with_symbols(names: tuple[str, ...], symbols: str) -> tuple[str, ...]:
    """Each name alone and followed by its symbol, as in 'Supply temperature, Ts'."""
    return (*names, *(f"{name}{comma} {symbol}" for name in names for symbol in _split(symbols) for comma in ("", ",")))


def _temperature(words: str, symbols: str = "") -> tuple[str, ...]:
    """A bare word comes last, since 'from' or 'source' may as well head a column of equipment."""
    forms = _split("{} t|t {}|t,{}|t.{}|temp {}|temp. {}|temp,{}|temperature {}")
    spelled = tuple(f"{word} {noun}" for word in _split(words) for noun in ("temperature", "temp", "temp."))
    short = tuple(form.format(word) for word in _split(words) for form in forms)
    named = _with_symbols(spelled, symbols) + short + _split(symbols) if symbols else spelled + short
    return named + _split(words)


def _with_delta(*names: str) -> tuple[str, ...]:
    return tuple(delta + name for name in names for delta in ("d", "Δ", "∆", "delta "))


COLUMNS = {
    "name": _split(
        "name|stream name|designation|stream|process stream|streams|stream id|tag|description|label|id|"
        "stream no|stream no.|stream number|stream number and type|no|no."
    ),
    "kind": _split("kind|type|stream type|hot/cold|hot or cold|h/c|side"),
    "supply": ("supply", *_temperature("supply|inlet|in|start|source|initial|from", "ts|tsup|ti|tin|t1")),
    "target": ("target", *_temperature("target|outlet|out|end|final|to", "tt|ttar|tf|tout|t2")),
    "mcp": _split("mcp|m*cp|m·cp|m.cp|m×cp|fcp|f*cp|f·cp|wcp")
    + _with_symbols(
        _split("capacity rate|capacity flow rate|heat capacity flow rate|heat capacity rate|heat capacity flow")
        + _split("flow heat capacity|flowing heat capacity|heat capacity flux"),
        "cp|mcp|fcp",
    )
    + _split("heat capacity mcp|heat capacity, mcp|heat capacity fcp|heat capacity, fcp"),
    "cp": ("cp", "heat capacity"),
    "duty": _with_symbols(_split("duty|heat duty|heat load|load|heat flow|heat|enthalpy change|enthalpy"), "q|h|Δh|dh")
    + _split("q")
    + _with_delta("h", "q"),
    "mass_flow": _with_symbols(_split("mass flow|mass flow rate|flow rate|flow|mass rate"), "m|ṁ|w|f")
    + _split("m|mdot|ṁ|f|w|volume flow|volume flow rate|volumetric flow|volumetric flow rate"),
    "density": ("density", "rho", "ρ"),
    "specific_heat": _with_symbols(("specific heat", "specific heat capacity"), "cp"),
    "h": _split("h|htc|alpha|α")
    + _with_symbols(_split("film coefficient|heat transfer coefficient|film heat transfer coefficient"), "h|htc|α"),
    "dt_contribution": (
        *_with_delta("t contribution", "t cont", "t cont.", "t contrib", "tmin contribution", "tmin cont", "tmin/2"),
        "contribution",
    ),
    "price": ("price", "cost", "utility price", "utility cost"),
    "ambient": _temperature("ambient"),
    "zone": _split("zone|process zone|plant|section|process unit"),
    "soft": _split("soft|soft target|optional"),
    "return_limit": _split("return limit|return is a limit"),
    "max_temperature": _temperature("max|maximum|highest", "tmax")[:-3],
    "min_temperature": _temperature("min|minimum|lowest", "tmin")[:-3],
    "max_duty": _split("max duty|maximum duty|largest duty|max load|maximum load"),
    "hours": _split("hours|hours a year|hours per year|running hours|operating hours"),
    "period": ("period", "scenario", "season"),
}

KINDS = {
    "hot": ("hot", "h", "hot stream", "source", "condensing"),
    "cold": ("cold", "c", "cold stream", "sink", "boiling", "evaporating"),
    "process": ("process", "process stream"),
    "utility": ("utility",),
    "hot utility": ("hot utility", "hu"),
    "cold utility": ("cold utility", "cu"),
    "raised utility": ("raised utility", "steam main", "both"),
    "flue gas": ("flue gas", "furnace"),
}
