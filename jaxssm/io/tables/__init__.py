"""Text, workbooks and files of arrays, as tables."""

from jaxssm.io.tables._arrays import RATE_NAME
from jaxssm.io.tables._numbers import decimal_mark, is_missing, is_number, tidy, to_number
from jaxssm.io.tables._read import TABLE_SUFFIXES, read_table
from jaxssm.io.tables._text import read_lines
from jaxssm.io.tables._write import write_table

__all__: list[str] = []
