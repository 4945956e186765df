"""The path that every solve takes, in the order that data meets it.

``restorer`` lets the data in, has it surveyed, and cuts it by ``tiling``. Each piece is posed as
a ``problem``, begun by ``warm_start`` or ``sparse_start``, weighted by ``tuning``, and driven by
``loop`` to a ``result``.
"""
