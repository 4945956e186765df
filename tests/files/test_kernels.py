import h5py
import numpy as np
import pytest
import scipy.io
from PIL import Image

from l0torch import read_kernel

KERNEL = np.array([[0.05, 0.1, 0.15], [0.2, 0.5, 0.0]])
PLAIN = "0.05 0.1 0.15\n0.2 0.5 0\n"


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.replace(" ", ","),
        PLAIN.replace(" ", ", "),
        PLAIN.replace(" ", "\t").replace(".", ","),
        PLAIN.replace(" ", ";").replace(".", ","),
        PLAIN.replace(".", ","),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        f"Kernel für Kamera 2\n\n{PLAIN}# measured\n",
        f"3x2 kernel, width 1.5\n{PLAIN}",
        "sep=;\na;b;c\n;;\n0,05;0,1;0,15;\n0,2;0,5;0;\n",
        '"0,05","0,1","0,15"\n"0,2","0,5","0"\n',
        ",0,1,2\n0,0.05,0.1,0.15\n1,0.2,0.5,0.0\n",
        "[0.05 0.1 0.15; 0.2 0.5 0]",
        "[[0.05, 0.1, 0.15],\n [0.2, 0.5, 0.]]",
        "5e-2 1.0D-1 .15\n+0.2 0.5 0",
        "1,2,3\n4,10,0\n",
        f"```text\n{PLAIN}```\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_every_way_to_write_a_table_gives_the_same_kernel(tmp_path, text, encoding):
    (tmp_path / "k.txt").write_bytes(text.encode(encoding))
    np.testing.assert_allclose(read_kernel(tmp_path / "k.txt"), KERNEL, atol=1e-7)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 2 3\n4 5\n", "line 2: 2 numbers"),
        ("1 2 3\n4 S 6\n", "line 2: 'S'"),
        ("O.1 0.2 0.3\n4 5 6\n", "line 1: 'O.1'"),
        ("1,,3\n4,5,6\n", "line 1: ''"),
        ("0,25\n0,5\n0,25\n", "one number or two"),
        ("#DIV/0!,2,3\n4,5,6\n", "line 1: '#DIV/0!'"),
        ("about 1,2,3\n4,5,6\n", "line 1: 'about 1'"),
        ("1;2\n3;1.400\n", "thousands or a fraction"),
        ("nothing here", "no table"),
        ("", "no table"),
        ("1 -1", "sums to 0"),
        ("1 nan", "NaN"),
    ],
)
def test_a_doubtful_table_is_refused_by_line(tmp_path, text, cause):
    (tmp_path / "k.txt").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_kernel(tmp_path / "k.txt")


def test_images_and_arrays_are_scaled_to_sum_one(tmp_path):
    Image.fromarray((KERNEL * 120_000).round().astype(np.uint16)).save(tmp_path / "k.png")
    np.save(tmp_path / "k.npy", 7 * KERNEL)
    for name in ("k.png", "k.npy"):
        np.testing.assert_allclose(read_kernel(tmp_path / name), KERNEL, atol=1e-7)
    np.testing.assert_allclose(
        read_kernel(tmp_path / "k.npy", normalise=False), 7 * KERNEL, atol=1e-6
    )


@pytest.mark.parametrize("version", [5, 7.3])
def test_matlab_cells_are_not_transposed_and_one_must_be_chosen(tmp_path, version):
    path, kernels = tmp_path / "k.mat", [np.ones((3, 3)), KERNEL]
    if version == 5:
        cells = np.empty((1, 2), object)
        cells[0, 0], cells[0, 1] = kernels
        scipy.io.savemat(path, {"kernels": cells, "note": "text", "count": 2})
    else:
        with h5py.File(path, "w", userblock_size=512) as file:
            stored = [
                file.create_dataset(f"#refs#/{i}", data=k.T).ref for i, k in enumerate(kernels)
            ]
            file.create_dataset(
                "kernels", data=[[reference] for reference in stored], dtype=h5py.ref_dtype
            )
        path.write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + path.read_bytes()[128:])
    np.testing.assert_allclose(read_kernel(path, 1), KERNEL, atol=1e-7)
    with pytest.raises(ValueError, match=r"1: kernels\{2\} 2×3.*Which one"):
        read_kernel(path)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(ValueError, match="damaged"):
        read_kernel(path, 0)
