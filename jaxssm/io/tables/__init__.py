"""Text, workbooks and files of arrays, as tables."""

from jaxssm.io.tables._arrays import RATE_NAMES as RATE_NAMES
from jaxssm.io.tables._numbers import decimal_mark as decimal_mark
from jaxssm.io.tables._numbers import is_missing as is_missing
from jaxssm.io.tables._numbers import is_number as is_number
from jaxssm.io.tables._numbers import tidy as tidy
from jaxssm.io.tables._numbers import to_number as to_number
from jaxssm.io.tables._read import TABLE_SUFFIXES as TABLE_SUFFIXES
from jaxssm.io.tables._read import read_table as read_table
from jaxssm.io.tables._text import read_lines as read_lines
from jaxssm.io.tables._write import write_table as write_table

__all__: list[str] = []
