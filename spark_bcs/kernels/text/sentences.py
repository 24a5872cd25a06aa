"""Where a sentence ends. It takes the white space after it."""

from __future__ import annotations

import numpy as np

LAST_SPACE = 0x3000
IS_SPACE = np.array([chr(point).isspace() for point in range(LAST_SPACE + 1)])
LINE_BREAKS = (ord("\n"), ord("\r"))
STOPS = (ord("."), ord("!"), ord("?"))  # before white space
WIDE_STOPS = (0x3002, 0xFF01, 0xFF1F)  # the same three in Chinese and Japanese, which put no space after them
