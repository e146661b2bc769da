"""Text files, as people's editors save them."""

import codecs


def decoded(content: bytes) -> str:
    """The text in whichever Unicode encoding it has, without a byte-order mark, with \\n only."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    return "\n".join(content.decode(encoding, "replace").rstrip("\0\x1a").splitlines())
