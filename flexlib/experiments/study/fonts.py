"""Fonts for labels in scripts that Matplotlib's own fonts lack."""

from collections.abc import Iterable

# Both come with Matplotlib. The first matches the Times of IEEE's papers, and is quick to embed.
DEFAULT_FONTS = ["STIXGeneral", "DejaVu Sans"]
# The second has all of Latin, Greek and Cyrillic, which end here.
_SURELY_COVERED = 0x052F


def fonts_for(texts: Iterable[str]) -> tuple[list[str], set[str]]:
    """Families that together show `texts`, and the characters that no installed font has."""
    missing, families = (
        {c for text in texts for c in text if ord(c) > _SURELY_COVERED},
        list(DEFAULT_FONTS),
    )
    if not missing:
        return families, missing
    from matplotlib import font_manager, ft2font  # Slow to import.

    # Not from Matplotlib's cache, which would not know a font that was installed on our advice.
    for path in [
        *map(font_manager.findfont, DEFAULT_FONTS),
        *sorted(font_manager.findSystemFonts()),
    ]:
        try:
            font = ft2font.FT2Font(path)
            if shown := {c for c in missing if font.get_char_index(ord(c))}:
                font_manager.fontManager.addfont(path)
                families.append(font.family_name)
                missing -= shown
        except (OSError, RuntimeError, NotImplementedError):  # Such as a font of bitmaps.
            continue
        if not missing:
            break
    return list(dict.fromkeys(families)), missing


def font_advice(texts: Iterable[str]) -> list[str]:
    if not (missing := fonts_for(texts)[1]):
        return []
    return [
        f"no installed font has the characters {''.join(sorted(missing)[:20])}, so the figures "
        "show boxes for them. Install one, such as Noto Sans CJK (fonts-noto-cjk on Debian and "
        "Ubuntu), then redraw with `flexlib report STORE`."
    ]
