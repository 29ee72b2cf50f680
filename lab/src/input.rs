// SPDX-License-Identifier: GPL-2.0-only
//! Opens a user's file as UTF-8, however it was saved.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Result, ensure};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::bufread::MultiGzDecoder;

const MAX_LINE_KIB: usize = 64;
const MAX_STRING_BYTES: usize = 64 << 10;
/// Of JSON's numbers and brackets with no string among them.
const MAX_RUN_MIB: usize = 4;

/// Streams the text of `path`, through gzip and from UTF-16 where the file is marked so.
/// Bytes of a legacy code page become U+FFFD.
/// Reading fails past `limit_mib`, whether of the file or of what it unpacks to.
pub fn open(path: &Path, limit_mib: u64) -> Result<BufReader<impl Read + use<>>> {
    let file = File::open(path)?;
    let metadata = file.metadata()?;
    ensure!(!metadata.is_dir(), "this is a directory, not a file");
    ensure!(metadata.len() <= limit_mib << 20, too_large(limit_mib));

    let mut file = BufReader::new(file);
    let head = file.fill_buf()?;
    ensure!(!head.is_empty(), "the file is empty");
    ensure!(
        !head.starts_with(b"PK\x03\x04"),
        "this is a zip archive: unpack it first"
    );
    let bytes: Box<dyn Read> = if head.starts_with(&[0x1f, 0x8b]) {
        Box::new(MultiGzDecoder::new(file))
    } else {
        Box::new(file)
    };
    let text = DecodeReaderBytesBuilder::new()
        .encoding(Some(encoding_rs::UTF_8))
        .bom_override(true)
        .strip_bom(true)
        .build(Limited {
            bytes,
            seen: 0,
            limit_mib,
        });
    Ok(BufReader::with_capacity(1 << 16, text))
}

/// As [`open`], a line at a time: its number, and its text with its LF, CRLF or CR.
pub fn lines(path: &Path, limit_mib: u64) -> Result<impl Iterator<Item = Result<(usize, String)>>> {
    let mut bytes = open(path, limit_mib)?.bytes().peekable();
    Ok((1..).map_while(move |number| {
        bytes.peek()?;
        let mut line = Vec::new();
        let mut read = || {
            while let Some(byte) = bytes.next().transpose()? {
                line.push(byte);
                ensure!(
                    line.len() <= MAX_LINE_KIB << 10,
                    "line {number} is longer than the limit of {MAX_LINE_KIB} KiB"
                );
                if byte == b'\n' || byte == b'\r' && !matches!(bytes.peek(), Some(Ok(b'\n'))) {
                    break;
                }
            }
            Ok((number, String::from_utf8_lossy(&line).into_owned()))
        };
        Some(read())
    }))
}

/// As [`open`], for JSON. A parser holds each value whole, so a long string, such as a `data:` URL,
/// is closed early. Spaces replace its rest, which keeps the places in errors true.
pub fn json(path: &Path, limit_mib: u64) -> Result<BufReader<impl Read + use<>>> {
    let json = Json {
        text: open(path, limit_mib)?,
        in_string: false,
        escape: 0,
        length: 0,
        is_cut: false,
    };
    Ok(BufReader::with_capacity(1 << 16, json))
}

struct Json<R> {
    text: R,
    in_string: bool,
    /// The bytes that an escape still lacks.
    escape: u8,
    /// Since the last quote.
    length: usize,
    is_cut: bool,
}

impl<R: Read> Read for Json<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.text.read(buffer)?;
        for place in &mut buffer[..count] {
            let (byte, is_escaped) = (*place, self.escape > 0);
            let starts_character = !is_escaped && byte & 0xc0 != 0x80;
            self.length += usize::from(self.in_string || !byte.is_ascii_whitespace());
            if self.is_cut {
                *place = b' ';
            } else if self.in_string && self.length > MAX_STRING_BYTES && starts_character {
                (*place, self.is_cut) = (b'"', true);
            } else if self.length > MAX_RUN_MIB << 20 {
                let cause = format!("a value is longer than the limit of {MAX_RUN_MIB} MiB");
                return Err(io::Error::other(cause));
            }
            match byte {
                b'u' if is_escaped => self.escape = 4,
                _ if is_escaped => self.escape -= 1,
                b'\\' => self.escape = 1,
                b'"' => (self.in_string, self.length, self.is_cut) = (!self.in_string, 0, false),
                _ => {}
            }
        }
        Ok(count)
    }
}

/// The file's name without its directory and extensions: `a/cnn.har.gz` is `cnn`.
pub fn name(path: &Path) -> String {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let name = name.strip_suffix(".gz").unwrap_or(&name);
    // Mahimahi's traces come in pairs that only `.up` and `.down` tell apart.
    match name.rsplit_once('.') {
        Some((stem, "har" | "json" | "log" | "txt" | "csv" | "tsv")) => stem.into(),
        _ => name.into(),
    }
}

fn too_large(limit_mib: u64) -> String {
    format!("the file holds more than the limit of {limit_mib} MiB")
}

struct Limited {
    bytes: Box<dyn Read>,
    seen: u64,
    limit_mib: u64,
}

impl Read for Limited {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self
            .bytes
            .read(buffer)
            .map_err(|error| match error.kind() {
                io::ErrorKind::UnexpectedEof => io::Error::other("the gzip file is cut short"),
                _ => error,
            })?;
        self.seen += count as u64;
        if self.seen > self.limit_mib << 20 {
            return Err(io::Error::other(too_large(self.limit_mib)));
        }
        Ok(count)
    }
}
