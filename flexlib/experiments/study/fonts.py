"""Fonts for labels in scripts that Matplotlib's own fonts lack."""

from collections.abc import Iterable

# Both come with Matplotlib. The first matches the Times of IEEE's papers, and is quick to embed.
DEFAULT_FONTS = ["STIXGeneral", "DejaVu Sans"]
# The second has all of Latin, Greek and Cyrillic, which end at this code point.
_SURELY_COVERED = 0x052F


def fonts_for(texts: Iterable[str]) -> tuple[list[str], set[str]]:
    """Return the families that together show `texts`, and the characters that no font has."""
    families = list(DEFAULT_FONTS)
    missing = {character for character in "".join(texts) if ord(character) > _SURELY_COVERED}
    if not missing:
        return families, missing
    from matplotlib import font_manager, ft2font  # Slow to import.

    # Not from Matplotlib's cache, which would not know a font that was installed on our advice.
    default_paths = [font_manager.findfont(family) for family in DEFAULT_FONTS]
    for path in [*default_paths, *sorted(font_manager.findSystemFonts())]:
        try:
            font = ft2font.FT2Font(path)
            covered = {character for character in missing if font.get_char_index(ord(character))}
            if covered:
                font_manager.fontManager.addfont(path)
                families.append(font.family_name)
                missing -= covered
        except (OSError, RuntimeError, NotImplementedError):  # Such as a font of bitmaps.
            continue
        if not missing:
            break
    return list(dict.fromkeys(families)), missing


def font_advice(texts: Iterable[str]) -> list[str]:
    """Return a message if no installed font has some characters of `texts`, and else none."""
    _, missing = fonts_for(texts)
    if not missing:
        return []
    return [
        f"no installed font has the characters {''.join(sorted(missing)[:20])}, so the figures "
        "show boxes for them. Install one, such as Noto Sans CJK (fonts-noto-cjk on Debian and "
        "Ubuntu), then redraw with `flexlib report STORE`."
    ]
