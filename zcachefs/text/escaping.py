"""Makes names and paths safe to show."""


def printable(text: str) -> str:
    """Escapes line breaks, terminal control characters and bytes that are not UTF-8."""
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else _escaped(each) for each in text)


def _escaped(character: str) -> str:
    if "\udc80" <= character <= "\udcff":
        return f"\\x{ord(character) & 0xFF:02x}"
    return ascii(character)[1:-1]
