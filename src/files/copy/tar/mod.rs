//! Lists a tar archive as a source, and writes one. All its metadata is kept, also if the caller is not root.
//!
//! Nothing is unpacked on the host. A plain archive in a file is read in place, and the data
//! of any other goes to one temporary file.

mod acl;
mod entries;
mod export;
mod header;
mod members;
mod pax;
mod sink;
mod tree;

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek};
use std::path::Path;

use bzip2::bufread::BzDecoder;
use flate2::bufread::GzDecoder;

use super::cursor::Identity;
use super::source::{Origin, Source};
use super::spool::{Input, Spool, cannot_read};
use super::{CHUNK, Scan};
use crate::error::{Error, Result};
use crate::files::Job;
use crate::fs::Clock;
use crate::text::printable;
use entries::{BLOCK, Entries, is_header};
pub use export::Export;
use members::Members;
pub use sink::Sink;
use tree::Tree;

/// The largest window that zstd's `--long` uses, as a power of two.
const ZSTD_WINDOW_LOG: u32 = 31;

impl Source {
    /// Messages call the archive `name`. A temporary file may go beside `image`.
    pub fn archive(
        name: &[u8],
        mut file: File,
        scan: Scan<'_>,
        image: &Path,
        job: &Job<'_>,
    ) -> Result<Self> {
        if scan.image.map(Identity::of_open).transpose()? == Some(Identity::of_open(&file)?) {
            return Err(Error::Invalid("this is the image itself".into()));
        }
        let len = file.metadata().ok().filter(|found| found.is_file()).map(|found| found.len());
        let start = len.and(file.stream_position().ok());
        job.progress.begin(&format!("reading {}", printable(name)), len.unwrap_or(u64::MAX));
        let (reader, is_plain) = decompressed(Input { file: &file, job }).map_err(cannot_read)?;
        let mut entries = match start.filter(|_| is_plain) {
            Some(start) => Entries::in_place(reader, start),
            None => Entries::spooled(reader, Spool::new(image)?),
        };
        let mut tree = Tree::new(name, scan, scan.epoch.unwrap_or_else(|| Clock::System.now()));
        while let Some(entry) = entries.next_entry()? {
            job.proceed()?;
            tree.add(entry, job)?;
        }
        entries.notice.iter().for_each(|text| job.notice(&format!("{}: {text}", printable(name))));
        let store = entries.finish()?.unwrap_or(file);
        let items = tree.into_items(&store, job)?;
        let is_reproducible = scan.epoch.is_some();
        Ok(Self { items, origin: Origin::Archive(store), is_reproducible, is_owner_chosen: true })
    }
}

/// Returns a reader of the uncompressed archive, and true if the input was not compressed.
fn decompressed<'a>(mut input: impl Read + 'a) -> io::Result<(Box<dyn BufRead + 'a>, bool)> {
    let mut head = Vec::new();
    input.by_ref().take(BLOCK as u64).read_to_end(&mut head)?;
    let whole = BufReader::with_capacity(CHUNK / 4, io::Cursor::new(head.clone()).chain(input));
    let decoder: Box<dyn Read> = match head[..] {
        _ if is_header(&head) => return Ok((Box::new(whole), true)),
        [0x1f, 0x8b, ..] => {
            Box::new(Members::new(whole, |input| Ok(GzDecoder::new(input)), GzDecoder::into_inner)?)
        }
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => {
            Box::new(liblzma::bufread::XzDecoder::new_multi_decoder(whole))
        }
        [b'B', b'Z', b'h', ..] => {
            Box::new(Members::new(whole, |input| Ok(BzDecoder::new(input)), BzDecoder::into_inner)?)
        }
        // A Zstandard frame, or a skippable frame.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            Box::new(Members::new(whole, zstd_frame, zstd::Decoder::into_inner)?)
        }
        _ => return Ok((Box::new(whole), true)),
    };
    Ok((Box::new(BufReader::with_capacity(CHUNK / 4, decoder)), false))
}

fn zstd_frame<R: BufRead>(input: R) -> io::Result<zstd::Decoder<'static, R>> {
    let mut decoder = zstd::Decoder::with_buffer(input)?.single_frame();
    decoder.window_log_max(ZSTD_WINDOW_LOG)?;
    Ok(decoder)
}
