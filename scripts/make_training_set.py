"""Assemble the folder that the shipped weights were trained on.

It holds the 400 grey training crops, squares of scikit-image's colour photos (not the demo's),
and training crops tinted with the colours of those photos.
"""

import torch
import torch.nn.functional as F
from common import load_folder, parser, training_colour_photos

from l0torch import write_image

SIDE = 180

if __name__ == "__main__":
    arguments = parser(__doc__).parse_args()
    torch.manual_seed(0)
    greys = load_folder(arguments.data / "train400")
    squares = []
    for photo in training_colour_photos():
        side = min(SIDE, *photo.shape[1:])
        for _ in range(4):
            top, left = (int(torch.randint(n - side + 1, ())) for n in photo.shape[1:])
            squares.append(photo[:, top : top + side, left : left + side])
    tinted = []
    for grey in greys[::13]:
        # Colours follow the picture's own regions, so that their edges fall on its edges.
        regions = F.avg_pool2d(F.pad(grey, [1] * 4, "replicate"), 3, 1)
        tint = torch.sin(regions * 8 * torch.rand(3, 1, 1) + 6 * torch.rand(3, 1, 1))
        wash = F.interpolate(torch.randn(1, 3, 4, 4), grey.shape[1:], mode="bicubic")[0]
        tinted.append((grey * (1 + 0.3 * tint + 0.1 * wash)).clamp(0, 1))
    arguments.out.mkdir(parents=True, exist_ok=True)
    for kind, images in (("grey", greys), ("colour", squares), ("tinted", tinted)):
        for number, image in enumerate(images):
            write_image(arguments.out / f"{kind}-{number:03}.png", image, depth=8)
