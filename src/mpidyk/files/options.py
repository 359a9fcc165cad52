"""What a user can say about a text file that its contents leave open."""

from dataclasses import dataclass, fields

from mpidyk.errors import ConfigError


@dataclass(frozen=True)
class TextOptions:
    """Each option is `None` where it is to be detected."""

    header: bool | None = None
    row_labels: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    first_index: int | None = None
    names: bool | None = None

    def check(self, label: object, form: str, *applicable: str) -> None:
        """Refuse options that mean nothing for this form of file, and impossible values."""
        for field in fields(self):
            if getattr(self, field.name) is not None and field.name not in applicable:
                raise ConfigError(f"{label}: `{field.name}` does not apply to {form}; leave it out")
        if self.decimal not in (None, ".", ","):
            raise ConfigError(f'{label}: `decimal` must be "." or ",", not {self.decimal!r}')
        if self.first_index not in (None, 0, 1):
            raise ConfigError(f"{label}: `first_index` must be 0 or 1, not {self.first_index!r}")
        mark = self.delimiter
        if mark is not None and (len(mark) != 1 or mark.isalnum() or mark in '"+-.\r\n\0'):
            raise ConfigError(
                f'{label}: `delimiter` must be one character, such as ",", ";", "\\t" or " " '
                f"(any run of blanks), not {mark!r}"
            )


DETECT = TextOptions()


def setting(option: str, *alternatives: str) -> str:
    """The remedy for an ambiguity, in the words of the config."""
    others = "".join(f" (or {alternative})" for alternative in alternatives)
    return f'write {{file = "...", {option}}}{others} in place of the file name'
