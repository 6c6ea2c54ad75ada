"""Telling what a file is, by its first bytes and then by its name, and calling its reader."""

import re
import tarfile
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.radio import file_names
from sdr_jpve.radio.file_names import ARCHIVES, DATA, META, TEXTS, companion, extension
from sdr_jpve.radio.readers import array_files, file_meta, iq_tar, sigmf_metadata, wav
from sdr_jpve.radio.readers.contents import Contents, Hints, interleaved, to_the_end
from sdr_jpve.radio.readers.recorder_names import (
    named_centre,
    named_rate_hz,
    named_type,
    stated_in_text,
)
from sdr_jpve.radio.readers.sdriq import is_sdriq, read_sdriq
from sdr_jpve.radio.readers.sigmf_metadata import Metadata
from sdr_jpve.radio.readers.streams import Opened, decompressed, is_compressed, open_bytes
from sdr_jpve.radio.readers.text_columns import is_text, read_text_columns
from sdr_jpve.radio.sample_types import SampleType

_Reader = Callable[[Opened, Hints], Contents]

_BY_SIGNATURE: dict[bytes, _Reader] = {
    wav.SIGNATURE: wav.read_wav,
    file_meta.SIGNATURE: file_meta.read_file_meta,
    array_files.NPY_SIGNATURE: array_files.read_npy,
    array_files.HDF5_SIGNATURE: array_files.read_hdf5,
    array_files.MAT_SIGNATURE: array_files.read_mat,
    iq_tar.SIGNATURE: iq_tar.read_unpacked,
}
_BY_EXTENSION: dict[str, _Reader] = {
    ".wav": wav.read_wav,
    ".sdriq": read_sdriq,
    ".npy": array_files.read_npy,
    ".mat": array_files.read_mat,
    **dict.fromkeys((".h5", ".hdf5"), array_files.read_hdf5),
    **dict.fromkeys(TEXTS, read_text_columns),
}
_ZIP, _TAR = rb"PK(?:\x03\x04|\x05\x06)", rb".{257}ustar"
_NOT_READ = {
    rb"BLUE(?:EEEI|IEEE)": "a MIDAS BLUE file",
    rb"TDSm": "a TDMS file",
    rb"ZIQ[_2]": "SatDump's ZIQ",
    rb"fLaC": "FLAC",
    rb"OggS\0": "Ogg",
    rb"riff\x2e\x91": "Wave64",
    rb"FORM.{4}AIF": "AIFF",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"Rar!\x1a": "a RAR archive",
    rb"\x04\x22\x4d\x18": "compressed with LZ4",
    rb"\xd4\xc3\xb2\xa1|\x4d\x3c\xb2\xa1|\n\r\r\n.{4}\x4d\x3c": "a capture of network packets",
    rb"\{TYPE: ?SM": "a Rohde & Schwarz waveform",
    rb"X Axis\((?:Sample Index|Frequency)\)": "a plot from iio-oscilloscope",
    rb"PAR1\x15": "a Parquet table",
    rb"\x80[\x04\x05]\x95.{4}\0{4}|\x80[\x02\x03]cnumpy": "a Python pickle",
    rb"\x89PNG": "a picture",
}
_DEEPEST_ARCHIVE = 3
_MAX_NOTE_BYTES = 1 << 16


def read_recording(paths: list[Path], config: Config, hints: Hints, files: ExitStack) -> Contents:
    """The recording at a path, whose bytes any further paths continue."""
    path = paths[0]
    if (meta := sigmf_metadata.describing(path)) is None:
        return _read(open_bytes(paths, files), config, hints, depth=0)
    metadata = Metadata(open_bytes([meta], files))
    data = path if path != meta and path.exists() else sigmf_metadata.dataset_of(meta)
    file = replace(open_bytes([data, *paths[1:]], files), path=path, plain=False)
    return _with_metadata(file, metadata, config, hints)


def carries_on(first: Path, path: Path) -> bool:
    """Whether a file is only more of the first one's bytes, with no header or type of its own."""
    named = [(named_type(p), named_rate_hz(p), named_centre(p)) for p in (first, path)]
    if any(own not in (None, other) for other, own in zip(*named, strict=True)):
        return False
    if sigmf_metadata.describing(path) or _detached_header(path) or path.suffix.lower() == ".mat":
        return False
    with ExitStack() as files:
        file = open_bytes([path], files)
        return not (_marked_reader(file) or _is_archive(file) or is_compressed(file))


def _read(file: Opened, config: Config, hints: Hints, depth: int) -> Contents:
    file = decompressed(file)
    kind = file_names.extension_of_format(hints.sample_format) or extension(file.name)
    if depth > _DEEPEST_ARCHIVE:
        raise InputError("is archives within archives; unpack it")
    if _is_archive(file):
        contents = _read_archive(file, config, hints, depth)
    elif kind in ARCHIVES:
        raise InputError(f"not {'a SigMF' if 'sigmf' in kind else 'an'} archive, or a damaged one")
    elif header := _detached_header(file.path):
        contents = file_meta.read_file_meta(file, hints, open_bytes([header], file.resources))
    else:
        reader = _marked_reader(file) or _BY_EXTENSION.get(kind, _read_bare)
        contents = reader(file, hints)
    return _with_name(contents, file.name)


def _with_name(contents: Contents, name: Path) -> Contents:
    """What the contents do not state, from the name."""
    if not contents.centre_hz and (centre := named_centre(name)):
        contents = replace(contents, centre_hz=centre.hz, centre_step_hz=centre.step_hz)
    return replace(contents, rate_hz=contents.rate_hz or named_rate_hz(name))


def _marked_reader(file: Opened) -> _Reader | None:
    """The reader that a file's first bytes call for."""
    for signature, what in _NOT_READ.items():
        if re.match(signature, file.head, re.DOTALL):
            raise InputError(f"is {what}, which is not read; save the samples as SigMF or raw")
    for signature, reader in _BY_SIGNATURE.items():
        if re.match(signature, file.head, re.DOTALL):
            return reader
    if is_sdriq(file.head):
        return read_sdriq
    return read_text_columns if is_text(file.head) else None


def _read_bare(file: Opened, hints: Hints) -> Contents:
    type_name = file_names.type_of_format(hints.sample_format) or named_type(file.name)
    if type_name is None:
        cause = "its name does not tell its type"
        if extension(file.name) == DATA:
            cause = f"{companion(file.name, META).name} is missing"
        raise InputError(f"{cause}; give --format cf32, ci16, ci8 or cu8")
    sample_type = SampleType.raw(type_name)
    note = companion(file.path, ".txt")  # as a PortaPack writes
    is_note = note.is_file() and note.stat().st_size <= _MAX_NOTE_BYTES
    stated = stated_in_text(note.read_text("latin-1").replace("\0", "") if is_note else "")
    return interleaved(file, sample_type, to_the_end(file, 0, sample_type.size), *stated)


def _detached_header(path: Path) -> Path | None:
    header = Path(f"{file_names.uncompressed(path)}.hdr")
    if not header.is_file():
        return None
    with header.open("rb") as file:
        return header if file_meta.is_header(file.read(file_meta.SIGNATURE_BYTES)) else None


def _with_metadata(file: Opened, metadata: Metadata, config: Config, hints: Hints) -> Contents:
    metadata.compare(file.path, config)
    if file_names.uncompressed(file.name) != file.name:
        file = decompressed(file)
    is_bare = extension(file.name) == DATA or metadata.skips_header
    if is_bare or (reader := _marked_reader(file)) is None:
        return _with_name(metadata.contents(file, hints), file.name)
    contents = reader(file, hints)
    rate_hz = metadata.rate_hz or contents.rate_hz
    centre_hz = metadata.first_centre_hz or contents.centre_hz
    return _with_name(replace(contents, rate_hz=rate_hz, centre_hz=centre_hz), file.name)


def _is_archive(file: Opened) -> bool:
    return any(re.match(signature, file.head, re.DOTALL) for signature in (_ZIP, _TAR))


def _read_archive(file: Opened, config: Config, hints: Hints, depth: int) -> Contents:
    """The one recording in a tar or zip archive, read in place."""
    stream: Any = file.stream
    if file.size is None:
        stream = file.resources.enter_context(file.on_disk.open("rb"))
    stream.seek(0)
    open_member: Any
    if file.head.startswith(b"PK"):
        zipped = file.resources.enter_context(zipfile.ZipFile(stream))
        sizes = {m.filename: m.file_size for m in zipped.infolist() if not m.is_dir()}
        if extension(file.name) == ".npz" or (sizes and all(n.endswith(".npy") for n in sizes)):
            return array_files.read_npz(file, hints, zipped)
        open_member = zipped.open
    else:
        tar = file.resources.enter_context(tarfile.TarFile(fileobj=stream))
        sizes, open_member = {m.name: m.size for m in tar if m.isfile()}, tar.extractfile

    def member(name: str) -> Opened:
        return file.part(name, open_member(name), sizes[name])

    # macOS adds a hidden `._NAME` beside each member.
    names = [name for name in sizes if not Path(name).name.startswith(".")]
    for xml in (member(name) for name in names if name.lower().endswith(".xml")):
        if re.match(iq_tar.SIGNATURE, xml.head):
            return iq_tar.read_iq_tar(
                xml, lambda wanted: next((member(n) for n in names if Path(n).name == wanted), None)
            )
    metas = [name for name in names if extension(Path(name)) == META]
    datas = [name for name in names if extension(Path(name)) not in ("", META, *TEXTS)]
    if len(names) == 1:
        datas = names
    if len(metas) > 1 or len(datas) != 1 or metas == datas:
        raise InputError(
            f"holds {', '.join(names) or 'nothing':.200}, not one recording; "
            "unpack it and give the folder"
        )
    if metas:
        return _with_metadata(member(datas[0]), Metadata(member(metas[0])), config, hints)
    return _read(member(datas[0]), config, hints, depth + 1)
