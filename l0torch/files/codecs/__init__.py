"""Holds one module for each file format, whose ``FORMATS`` the table in ``formats`` collects.

All of them are imported with the table, so each loads a large library only when it is used.
"""
