"""The stated limits. docs/messages.md says what happens past each."""

from typing import Final

MAX_BODY_BYTES: Final = 16 * 1024 * 1024  # also after decompression
MAX_NESTING: Final = 100
MAX_KEY_BYTES: Final = 1024
MAX_OUTCOME_BYTES: Final = 16 * 1024 * 1024
MAX_BATCH_BYTES: Final = 4 * 1024 * 1024  # unless it is one message
MAX_STEPS: Final = 100_000
MAX_SEARCH_VALUES: Final = 100  # of one search attribute of one instance

FORMAT_VERSION: Final = 2
# Stored messages and the rows of transactions carry the format in which their own form last changed.
MESSAGE_FORMAT: Final = 1
ROW_FORMAT: Final = 1
