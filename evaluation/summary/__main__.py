from ..harness.pages import write_blocks
from .pages import blocks

for page, passages in blocks().items():
    write_blocks(page, passages)
