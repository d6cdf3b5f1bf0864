"""Show the arguments that a message recommends as the flags of the command line."""

from collections.abc import Mapping

from ecoobs.errors import Message, Option

# The arguments whose flag has their name, and those whose flag has another.
SAME_NAME = {
    *("observe", "method", "scale", "initial", "initial_sd", "params", "starts", "seed"),
    *("time", "where", "long", "time_unit", "dayfirst", "missing", "decimal", "separator"),
    *("encoding", "sheet", "header_line", "names", "particles", "draws", "start", "by"),
}
_WHEN_FALSE = {"fit_noise": "--hold-noise", "smooth": "--no-smooth", "dayfirst": "--no-dayfirst"}


def with_flags(message: str | Exception) -> str:
    """Give the text of a message, an error or a warning, with a flag for each option."""
    content = message.args[0] if isinstance(message, Exception) and message.args else message
    if not isinstance(content, Message):
        return str(message)
    return "".join(_flag(part) if isinstance(part, Option) else part for part in content.parts)


def _flag(option: Option) -> str:
    name, value = option.name, option.value
    if name == "columns":
        return "--rename OLD=NEW"
    if name == "labels":
        return "--by"
    if name == "time" and isinstance(value, Mapping):  # this flag takes one word at a time
        return " ".join(_flag(option._replace(value=f"{k}={v}")) for k, v in value.items())
    if value is False and name in _WHEN_FALSE:
        return _WHEN_FALSE[name]
    if name not in SAME_NAME:
        return option.text
    if value is None or value is True:
        words = []
    elif isinstance(value, Mapping):
        words = [f"{key}={each}" for key, each in value.items()]
    else:
        words = list(map(str, value)) if isinstance(value, list | tuple) else [str(value)]
    # Double quotes suit both POSIX shells and those of Windows.
    quoted = [f'"{word}"' if set(word) & set(" <>|&;()*?#'") else word for word in words]
    return " ".join(["--" + name.replace("_", "-"), *quoted])
