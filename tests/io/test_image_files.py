"""A scan reads the same however it was saved, or is refused by name."""

import logging
import struct
import zlib

import numpy as np
import PIL.Image
import PIL.ImageFile
import pytest
import tifffile
from test_images import STACK, slit

import agfgen as ag

DEEP = STACK.astype(np.uint16) * 201


def read(path, **options):
    return ag.Image(path, threshold=1, segmented=False, **options)


def voxels(path, **options):
    return read(path, **options).voxels.own


def same(path, expected, voxel_size=None):
    image = read(path)
    return np.array_equal(image.voxels.own, expected) and image.voxel_size == (voxel_size or (1,) * expected.ndim)


def refused(path, message):
    with pytest.raises(ag.AgfgenError, match=message):
        read(path)


def by_pillow(path, stack, **options):
    first, *rest = map(PIL.Image.fromarray, stack)
    first.save(path, save_all=True, append_images=rest, **options)


def page_by_page(path, stack, **options):
    with tifffile.TiffWriter(path) as writer:
        for layer in stack:
            writer.write(layer, **options)


TIFF_WRITERS = {
    "plain": tifffile.imwrite,
    "big-endian": lambda path, stack: tifffile.imwrite(path, stack, byteorder=">", bigtiff=True),
    "strips": lambda path, stack: tifffile.imwrite(path, stack, compression="zlib", rowsperstrip=2),
    "no description": lambda path, stack: tifffile.imwrite(path, stack, metadata=None),
    "one page": lambda path, stack: tifffile.imwrite(path, stack, truncate=True),
    "volume": lambda path, stack: tifffile.imwrite(path, stack, volumetric=True, tile=(16, 16, 16), compression="zlib"),
    "imagej": lambda path, stack: tifffile.imwrite(path, stack, imagej=True, metadata={"axes": "ZYX"}),
    "frames": lambda path, stack: tifffile.imwrite(path, stack, imagej=True, metadata={"axes": "TYX"}, truncate=True),
    "ome": lambda path, stack: tifffile.imwrite(path, stack, ome=True, metadata={"axes": "ZYX"}),
    "one channel": lambda path, stack: tifffile.imwrite(path, stack[None, ..., None]),
    "rgb": lambda path, stack: tifffile.imwrite(path, np.stack([stack] * 3, -1), photometric="rgb"),
    "planes": lambda path, stack: tifffile.imwrite(path, np.stack([stack] * 3, 1), photometric="rgb"),
    "appended": page_by_page,
    "pages": lambda path, stack: page_by_page(path, stack, metadata=None),
    "pillow": by_pillow,
    "lzw": lambda path, stack: by_pillow(path, stack, compression="tiff_lzw"),
}


@pytest.mark.parametrize("writer", TIFF_WRITERS)
@pytest.mark.parametrize("stack", [STACK, DEEP, DEEP.astype(np.float32)], ids=lambda stack: stack.dtype.name)
def test_tiff_stacks(tmp_path, writer, stack):
    TIFF_WRITERS[writer](tmp_path / "a.tif", stack)
    assert same(tmp_path / "a.tif", stack)


@pytest.fixture
def no_logging():
    logging.disable(logging.CRITICAL)
    yield
    logging.disable(logging.NOTSET)


def check_cuts(path, expected, step, cut=None):
    """A file may end with bytes that do not matter. In text, a cut within the very last number cannot be seen."""
    cut = cut or path
    whole = cut.read_bytes()
    refusals = 0
    for length in range(0, len(whole), step):
        cut.write_bytes(whole[:length])
        try:
            found = voxels(path)
            assert found.shape == expected.shape and np.array_equal(found.flat[:-1], expected.flat[:-1]), length
        except ag.AgfgenError as error:
            assert path.name in str(error)
            refusals += 1
    assert refusals > len(whole) / step / 2


@pytest.mark.parametrize("writer", TIFF_WRITERS)
def test_a_tiff_that_is_cut_anywhere_is_refused_without_a_logger(tmp_path, no_logging, writer):
    TIFF_WRITERS[writer](tmp_path / "a.tif", STACK[:5])
    check_cuts(tmp_path / "a.tif", STACK[:5], 23)


@pytest.mark.parametrize("dtype", [bool, "uint8", "int16", "uint16", "float32"])
def test_white_is_zero_changes_no_number(tmp_path, dtype):
    stored = (STACK // 100).astype(dtype)
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric="miniswhite")
    assert same(tmp_path / "a.tif", stored)


@pytest.mark.parametrize("shown", [STACK[0], STACK[0] > 99], ids=["grey", "bilevel"])
def test_white_is_zero_does_not_depend_on_the_compression(tmp_path, shown):
    for compression in ("raw", "tiff_lzw"):
        PIL.Image.fromarray(shown).save(tmp_path / "a.tif", compression=compression, tiffinfo={262: 0})
        assert same(tmp_path / "a.tif", ~shown)


@pytest.mark.parametrize("compression", ["group3", "group4", "packbits", "jpeg"])
def test_other_compressions(tmp_path, compression):
    blocks = np.kron(STACK[:2] > 99, np.ones((8, 8), bool))  # which JPEG keeps exactly
    stack = np.uint8(128) * blocks if compression == "jpeg" else blocks
    by_pillow(tmp_path / "a.tif", stack, compression=compression)
    assert same(tmp_path / "a.tif", stack)


def test_pages_keep_their_order_and_thumbnails_are_skipped(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        for number, layer in enumerate(STACK):
            writer.write(layer, metadata=None, compression="zlib" if number in (3, 4) else None)
        writer.write(STACK[0, :2, :2], metadata=None, subfiletype=1)
    assert same(tmp_path / "a.tif", STACK)


@pytest.mark.parametrize("metadata", [None, {}])
def test_a_page_of_another_depth(tmp_path, metadata):
    page_by_page(tmp_path / "a.tif", [*DEEP[:3], STACK[3], *DEEP[4:]], metadata=metadata)
    refused(tmp_path / "a.tif", "Slice 4 of .*a.tif is 8-bit, but the first is 16-bit")


@pytest.mark.parametrize(
    "layer, options",
    [(DEEP[2], {}), (STACK[2] > 9, {}), (STACK[2] / 255, {}), (STACK[2], {"photometric": "miniswhite"})],
)
def test_a_slice_on_another_scale(tmp_path, layer, options):
    for number in range(5):
        tifffile.imwrite(tmp_path / f"{number}.tif", STACK[number])
    tifffile.imwrite(tmp_path / "2.tif", layer, **options)
    refused(tmp_path, r"2\.tif is .*0\.tif is 8-bit")


def test_slices_of_one_depth_may_differ_in_format(tmp_path):
    for number, (mode, suffix) in enumerate([("L", "png"), ("RGB", "bmp"), ("P", "tif"), ("LA", "png"), ("L", "tif")]):
        PIL.Image.fromarray(STACK[number]).convert(mode).save(tmp_path / f"{number}.{suffix}")
    assert same(tmp_path, STACK[:5])


@pytest.mark.parametrize("names", ["s1 s2 s4", "preview s1 s2", "z0_c0 z0_c1 z1_c0 z1_c1", "a1 a2 b1 b2"])
def test_a_folder_with_a_gap_or_a_stranger_warns(tmp_path, names):
    for name in names.split():
        tifffile.imwrite(tmp_path / f"{name}.tif", STACK[0])
    with pytest.warns(ag.AgfgenWarning, match="not evenly numbered"):
        read(tmp_path)


@pytest.mark.parametrize(
    "data, options",
    [
        (STACK[:2], {"imagej": True, "metadata": {"axes": "CYX"}}),
        (STACK[:3], {"ome": True, "photometric": "minisblack", "metadata": {"axes": "CYX"}}),
        (STACK[:5], {"metadata": {"axes": "CYX"}}),
        (STACK.reshape(6, 2, 5, 7), {"imagej": True, "metadata": {"axes": "ZCYX"}}),
        (STACK.reshape(6, 5, 7, 2), {}),
        (STACK.reshape(6, 35, 2), {"photometric": "minisblack", "planarconfig": "contig"}),
        (STACK.reshape(12, 7, 5), {"photometric": "minisblack", "planarconfig": "contig"}),
    ],
)
def test_channels_are_not_slices(tmp_path, data, options):
    tifffile.imwrite(tmp_path / "a.tif", data, **options)
    refused(tmp_path / "a.tif", "channel")


def test_very_many_channels_are_slices(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK, imagej=True, metadata={"axes": "CYX"})
    with pytest.warns(ag.AgfgenWarning, match="12 channels"):
        assert same(tmp_path / "a.tif", STACK)


@pytest.mark.parametrize("count", [3, 4])
def test_a_few_slices_that_are_tagged_as_rgb(tmp_path, count):
    options = {"photometric": "rgb", "planarconfig": "separate"}
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, STACK[:count], **options)
    with pytest.warns(ag.AgfgenWarning, match=f"read as {count} slices"):
        assert same(path, STACK[:count])
    tifffile.imwrite(path, STACK[:count], **options, metadata={"axes": "ZYX"})
    assert same(path, STACK[:count])
    tifffile.imwrite(path, STACK[:count], **options, metadata=None)
    assert voxels(path) == pytest.approx(np.tensordot([0.299, 0.587, 0.114], STACK[:3], 1), abs=1e-4)


def test_ome_series_are_separate_scans(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as writer:
        for part in (STACK[:6], STACK[6:]):
            writer.write(part, metadata={"axes": "ZYX"})
    refused(tmp_path / "a.ome.tif", "2 separate images")


def test_an_ome_scan_in_several_files(tmp_path):
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1"><UUID FileName="{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(5)
    )
    for z in range(5):
        description = (
            f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{z}">'
            '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint8" SizeX="7" SizeY="5" '
            f'SizeZ="5" SizeC="1" SizeT="1"><Channel ID="Channel:0" SamplesPerPixel="1"/>{planes}'
            "</Pixels></Image></OME>"
        )
        tifffile.imwrite(tmp_path / f"{z}.ome.tif", STACK[z], description=description, metadata=None, ome=False)
    assert same(tmp_path / "0.ome.tif", STACK[:5])
    (tmp_path / "3.ome.tif").unlink()
    refused(tmp_path / "0.ome.tif", "lacks 1 of the 5 slices")


@pytest.mark.parametrize("suffix", ["tif", "png", "bmp"])
def test_a_palette_gives_its_colours(tmp_path, suffix):
    shades = np.random.default_rng(1).permutation(256).astype(np.uint8)
    picture = PIL.Image.fromarray(STACK[0])
    picture.putpalette(np.repeat(shades, 3).tobytes())
    picture.save(tmp_path / f"a.{suffix}")
    assert same(tmp_path / f"a.{suffix}", shades[STACK[0]])


def test_the_lookup_table_of_imagej_is_not_data(tmp_path):
    colours = np.random.default_rng(1).integers(2**16, size=(3, 256), dtype=np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", STACK, imagej=True, colormap=colours, metadata={"axes": "ZYX"})
    assert same(tmp_path / "a.tif", STACK)


def test_cmyk_is_ink(tmp_path):
    black = np.zeros((5, 7, 4), np.uint8)
    black[..., 3] = 255 - STACK[0]
    tifffile.imwrite(tmp_path / "k.tif", black, photometric="separated")
    PIL.Image.fromarray(STACK[0]).convert("RGB").convert("CMYK").save(tmp_path / "cmy.tif")
    assert same(tmp_path / "k.tif", STACK[0]) and same(tmp_path / "cmy.tif", STACK[0])
    PIL.Image.fromarray(slit()).convert("CMYK").save(tmp_path / "a.jpg", quality=100)
    assert voxels(tmp_path / "a.jpg") == pytest.approx(slit().astype(float), abs=2)


def test_other_kinds_of_colour(tmp_path):
    PIL.Image.fromarray(STACK[0]).convert("YCbCr").save(tmp_path / "a.tif")
    assert same(tmp_path / "a.tif", STACK[0])
    tifffile.imwrite(tmp_path / "a.tif", STACK.reshape(20, 7, 3), photometric="cielab")
    refused(tmp_path / "a.tif", "CIELAB")


def test_grey_pixels_keep_their_values_beside_a_coloured_one(tmp_path):
    colours = np.repeat(np.arange(256, dtype=np.uint8), 3).reshape(16, 16, 3)
    colours[0, 0] = (255, 0, 0)
    PIL.Image.fromarray(colours).save(tmp_path / "a.png")
    assert np.array_equal(voxels(tmp_path / "a.png").ravel()[1:], np.arange(1, 256))


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_a_shape_in_alpha_alone(tmp_path, suffix):
    PIL.Image.fromarray(np.dstack([0 * STACK[0]] * 3 + [STACK[0]])).save(tmp_path / f"a.{suffix}")
    refused(tmp_path / f"a.{suffix}", "only by alpha")


@pytest.mark.parametrize("colour_type, layers", [(0, [0]), (4, [0, 1]), (2, [0, 0, 0]), (6, [0, 0, 0, 1])])
def test_a_png_keeps_sixteen_bits(tmp_path, colour_type, layers):
    def chunk(data):
        return struct.pack(">I", len(data) - 4) + data + struct.pack(">I", zlib.crc32(data))

    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in np.dstack(DEEP[layers]))
    parts = [b"IHDR" + struct.pack(">IIBBBBB", 7, 5, 16, colour_type, 0, 0, 0), b"IDAT" + zlib.compress(rows), b"IEND"]
    (tmp_path / "a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(map(chunk, parts)))
    assert same(tmp_path / "a.png", DEEP[0])


def test_pictures_with_several_frames(tmp_path):
    by_pillow(tmp_path / "a.png", STACK)
    refused(tmp_path / "a.png", "12 frames")
    by_pillow(tmp_path / "a.png", STACK, format="TIFF")
    refused(tmp_path / "a.png", "is a TIFF file")


@pytest.mark.parametrize("suffix", ["png", "bmp"])
def test_a_cut_picture_is_refused_though_pillow_is_lenient(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(PIL.ImageFile, "LOAD_TRUNCATED_IMAGES", True)
    PIL.Image.fromarray(STACK[0]).save(tmp_path / f"a.{suffix}")
    check_cuts(tmp_path / f"a.{suffix}", STACK[0], 5)
    assert PIL.ImageFile.LOAD_TRUNCATED_IMAGES


@pytest.mark.parametrize("shape", [(12, 5, 7, 1), (1, 12, 5, 7), (1, 12, 5, 7, 1)])
def test_spare_axes(tmp_path, shape):
    np.save(tmp_path / "a.npy", STACK.reshape(shape))
    STACK.tofile(tmp_path / "a.raw")
    assert same(STACK.reshape(shape), STACK) and same(tmp_path / "a.npy", STACK)
    assert np.array_equal(voxels(tmp_path / "a.raw", shape=shape), STACK)
