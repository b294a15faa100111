"""The refusal of keywords that can do nothing for a file, so that none is silently ignored."""


def refuse_unused(subject: object, advice: str = "Leave it out.", **keywords: object) -> None:
    """Raise a ValueError if any of the `keywords` is given, as it has no effect on `subject`."""
    for name, value in keywords.items():
        if value is not None:
            raise ValueError(f"`{name}` has no effect on {subject}. {advice}")
