"""Small files of instruments, written by their makers' libraries or from their specifications."""

import struct

import imagecodecs
import numpy as np
import pytest
import tifffile

from napari_invprob import Stack, write


def _variant(name, value):
    """One entry of ND2's binary tree of settings."""
    kind = {bool: 1, int: 3, float: 6, str: 8, dict: 11}[type(value)]
    head = bytes([kind, len(name) + 1]) + f"{name}\0".encode("utf-16-le")
    if isinstance(value, dict):
        body = b"".join(_variant(*item) for item in value.items())
        sizes = struct.pack("<IQ", len(value), len(head) + 12 + len(body))
        return head + sizes + body + bytes(8 * len(value))
    if isinstance(value, str):
        return head + f"{value}\0".encode("utf-16-le")
    return head + struct.pack({1: "<?", 3: "<I", 6: "<d"}[kind], value)


def nd2(path, data, emissions=(520.0,), frames=None, pixel=0.1, dye=(), **optics):
    """`data` has the axes T, position, Z, C, Y, X. Only the first `frames` were recorded."""
    pytest.importorskip("nd2")
    times, places, planes, channels, height, width = data.shape
    images = np.moveaxis(data, 3, -1).reshape(-1, height, width, channels)[:frames]
    points = {f"p{k}": {"dPosX": 500.0 * k, "dPosY": 7.0} for k in range(places)}
    timing = {"uiCount": times, "dStart": 0.0, "dPeriod": 250.0, "dDuration": 0.0}
    loops = {}
    for kind, own in (
        (4, {"uiCount": planes, "dZStep": 0.4}),
        (2, {"Points": points}),
        (1, timing),
    ):
        loops = {"eType": kind, "uLoopPars": own} | (
            {"ppNextLevelEx": {"a": loops}} if loops else {}
        )
    attributes = {"uiWidth": width, "uiHeight": height, "uiComp": channels, "uiBpcInMemory": 16}
    attributes |= {"uiBpcSignificant": 16, "uiWidthBytes": 2 * width * channels}
    dyes = {
        f"a{k}": {"sDescription": f"dye {k}", "uiColor": 0xFF00 if at else 0xFFFFFF}
        | dict(dye)
        | {"pFluorescentProbe": {"m_EmissionSpectrum": _peak(at)} if at else {"m_sName": ""}}
        for k, at in enumerate(emissions)
    }
    picture = {"bCalibrated": True, "dCalibration": pixel, "dObjectiveNA": 1.4} | optics
    picture |= {"dRefractIndex1": 1.515, "sPicturePlanes": {"uiCount": channels, "sPlaneNew": dyes}}
    chunks = {
        "ImageAttributesLV!": _variant(
            "SLxImageAttributes", attributes | {"uiSequenceCount": len(images)}
        ),
        "ImageMetadataLV!": _variant("SLxExperiment", loops),
        "ImageMetadataSeqLV|0!": _variant("SLxPictureMetadata", picture),
        "CustomData|AcqTimesCache!": np.arange(len(images), dtype="<f8").tobytes(),
        **{f"ImageDataSeq|{k}!": bytes(8) + image.tobytes() for k, image in enumerate(images)},
    }

    def chunk(name, body, room):
        return (
            struct.pack("<IIQ", 0x0ABECEDA, room, len(body))
            + name.encode().ljust(room, b"\0")
            + body
        )

    with path.open("wb") as file:
        file.write(chunk("ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"), 32))
        index = b""
        for name, body in chunks.items():
            index += name.encode() + struct.pack("<QQ", file.tell(), len(body))
            file.write(chunk(name, body, 4072))
        index += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", file.tell())
        file.write(chunk("ND2 FILEMAP SIGNATURE NAME 0001!", index, 32))


def _peak(wavelength):
    return {"uiCount": 1, "pPoint": {"a": {"dWavelength": wavelength, "dTValue": 1.0, "eType": 4}}}


def czi(path, data, places=((0, 0),), scenes=False, compression=None):
    """`data` has the axes tile, Z, C, Y, X, and in colour one more for blue, green and red."""
    pytest.importorskip("czifile")

    def segment(name, body):
        return struct.pack("<16sqq", name, len(body), len(body)) + body

    code, head = {None: (0, b""), "zstd0": (5, b""), "zstd1": (6, b"\1")}.get(
        compression, (4, b"") if compression == "jpegxr" else (6, b"\3\1\1")
    )
    content, entries = bytes(32 + 512), []
    for k, z, c in np.ndindex(data.shape[:3]):
        pixels = data[k, z, c].astype("<u2")
        stored = pixels.view("u1").reshape(-1, 2).T if compression == "zstd1 split" else pixels
        if compression == "jpegxr":
            stored = imagecodecs.jpegxr_encode(pixels)
        else:
            stored = head + imagecodecs.zstd_encode(stored.tobytes()) if code else stored.tobytes()
        starts = [*places[k], z, c, 0, k * scenes, k * (not scenes)]
        sizes = [pixels.shape[1], pixels.shape[0], 1, 1, 1, 1, 1]
        kind = 4 if pixels.ndim == 3 else 1
        entry = struct.pack("<2siqii6xi", b"DV", kind, len(content), 0, code, len(starts))
        for axis, start, n in zip("XYZCTSM", starts, sizes, strict=True):
            entry += struct.pack("<4siifi", axis.encode(), start, n, 0, n)
        entries.append(entry)
        lead = (struct.pack("<iiq", 0, 0, len(stored)) + entry).ljust(256, b"\0")
        content += segment(b"ZISRAWSUBBLOCK", lead + stored)
    directory = segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(entries)) + b"".join(entries))
    channels = "".join(f'<Channel Name="{name}"/>' for name in ["DAPI", "T-PMT"][: data.shape[2]])
    steps = "".join(
        f'<Distance Id="{axis}"><Value>{size}</Value></Distance>'
        for axis, size in (("X", 1e-7), ("Y", 1e-7), ("Z", 4e-7))
    )
    xml = (
        f"<ImageDocument><Metadata><Information><Image><Dimensions><Channels>{channels}</Channels>"
        f"</Dimensions></Image></Information><Scaling><Items>{steps}</Items></Scaling></Metadata>"
        "</ImageDocument>"
    ).encode()
    metadata = segment(b"ZISRAWMETADATA", struct.pack("<i252x", len(xml)) + xml)
    header = struct.pack("<ii44xqq444x", 1, 0, len(content), len(content) + len(directory))
    path.write_bytes(segment(b"ZISRAWFILE", header) + content[32 + 512 :] + directory + metadata)


def lif(path, data, axes, settings="", channels=1):
    """`axes` are those of `data` after any first axis of channels."""
    pytest.importorskip("liffile")
    sizes, strides = data.shape[-len(axes) :], data.strides[-len(axes) :]
    dimensions = "".join(
        f'<DimensionDescription DimID="{" XYZTλ".index(axis)}" NumberOfElements="{n}"'
        f' Origin="{5.5e-7 if axis == "λ" else 0}"'
        f' Length="{(n - 1) * 1e-7}" Unit="m" BitInc="0" BytesInc="{stride}"/>'
        for axis, n, stride in zip(axes, sizes, strides, strict=True)
    )
    described = "".join(
        '<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" NameOfMeasuredQuantity=""'
        f' Min="0" Max="65535" Unit="" LUTName="Cyan" IsLUTInverted="0" BitInc="0"'
        f' BytesInc="{k * data.strides[0]}"/>'
        for k in range(channels)
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Children><Element Name="a">'
        f"<Data><Image><ImageDescription><Channels>{described}</Channels><Dimensions>{dimensions}"
        f'</Dimensions></ImageDescription>{settings}</Image></Data><Memory Size="{data.nbytes}"'
        ' MemoryBlockID="M"/></Element></Children></Element></LMSDataContainerHeader>'
    )
    head = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, data.nbytes, 0x2A, 1) + "M".encode("utf-16-le")
    path.write_bytes(head + block + data.tobytes())


def oif(path, data):
    """`data` has the axes Z, Y, X."""
    pytest.importorskip("oiffile")
    (folder := path.with_name(f"{path.name}.files")).mkdir()
    for z, plane in enumerate(data, 1):
        tifffile.imwrite(folder / f"s_C001Z{z:03}.tif", plane)
    axes = "".join(
        f'[Axis {k} Parameters Common]\nAxisCode="{axis}"\nMaxSize={n}\nPixUnit="nm"\n'
        f"StartPosition=0.0\nEndPosition={-400.0 * (n - 1)}\n"
        for k, (axis, n) in enumerate(zip("XYZ", data.shape[::-1], strict=True))
    )
    lens = '[Acquisition Parameters Common]\nObjectiveLens Name="PLAPON 60X O NA:1.42"\n'
    (folder / "s_C001Z001.pty").write_text(lens, "utf-16")
    path.write_text(
        f'[Axis Parameter Common]\nAxisOrder="XYZ"\n{axes}[Reference Image Parameter]\n'
        'WidthConvertValue=0.1\nWidthUnit="um"\nHeightConvertValue=0.1\nHeightUnit="um"\n'
        '[Channel 1 Parameters]\nCH Name="CH1"\nEmissionWavelength=520\n'
        '[ProfileSaveInfo]\nName="a"\nVersion="1.2.6.0"\n',
        "utf-16",
    )


def dv(path, data, waves=(525,), lens=10003, pixel=0.1):
    """`data` has the axes C, Z, Y, X."""
    pytest.importorskip("mrc")
    header = bytearray(1024)
    c, z, y, x = data.shape
    struct.pack_into("<10i3f", header, 0, x, y, c * z, 6, 0, 0, 0, 1, 1, 1, pixel, pixel, 0.4)
    struct.pack_into("<h", header, 96, -16224)
    struct.pack_into("<h", header, 162, lens)
    struct.pack_into("<h", header, 180, 1)
    struct.pack_into(f"<{1 + c}h", header, 196, c, *waves)
    path.write_bytes(header + data.astype("<u2").tobytes())


def ims(path, data):
    """`data` has the axes T, Z, Y, X."""

    def describe(group, **values):
        group.attrs.update({key: np.array([*str(v)], "S1") for key, v in values.items()})

    z, y, x = data.shape[1:]
    with pytest.importorskip("h5py").File(path, "w") as file:
        for t, volume in enumerate(data):
            group = file.create_group(f"DataSet/ResolutionLevel 0/TimePoint {t}/Channel 0")
            group.create_dataset("Data", data=np.pad(volume, (0, 3)), chunks=(1, y, x))
            describe(group, ImageSizeZ=z, ImageSizeY=y, ImageSizeX=x)
        ends = {f"ExtMax{k}": n for k, n in enumerate((100 * x, 100 * y, 400 * z))}
        ends |= {f"ExtMin{k}": 0 for k in range(3)}
        describe(file.create_group("DataSetInfo/Image"), Unit="nm", NumericalAperture=1.1, **ends)
        describe(file.create_group("DataSetInfo/Channel 0"), LSMEmissionWavelength="525 nm")


def dicom(path, pixels, **tags):
    pydicom = pytest.importorskip("pydicom")
    header = pydicom.Dataset()
    header.SOPClassUID, header.SeriesInstanceUID = pydicom.uid.CTImageStorage, "1.2.3"
    header.set_pixel_data(pixels, "MONOCHROME2", 16)
    header.update({"PixelSpacing": [0.5, 0.25], **tags})
    header.save_as(path, enforce_file_format=True)


VOLUMES = {
    "a.nd2": lambda path, data: nd2(path, data[None, None, :, None]),
    "a.czi": lambda path, data: czi(path, data[None, :, None]),
    "a.lif": lambda path, data: lif(path, data, "ZYX"),
    "a.oif": oif,
    "a.dv": lambda path, data: dv(path, data[None]),
    "a.ims": lambda path, data: ims(path, data[None]),
    "a.dcm": dicom,
    "a.mrc": lambda path, data: pytest.importorskip("mrcfile").write(path, data),
    "zlib.tif": lambda path, data: tifffile.imwrite(path, data, compression="zlib"),
    **dict.fromkeys(
        ["a.tif", "a.ome.tif", "a.npy", "a.fits"], lambda path, data: write(path, Stack(data))
    ),
    "a.zarr": lambda path, data: write(path, Stack(data, "TYX")),
    "a.nii": lambda path, data: write(path, Stack(data.T, "XYZ")),
}
"""By the name of a file, what writes a volume of 16-bit values into it."""
