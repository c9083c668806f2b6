//! Telling content that somebody would miss from zeros, erased flash and noise.

use std::io;
use std::ops::Range;

use infer::MatcherType;

use super::identify_in;
use super::probe::Probe;
use crate::device::{ByteOffset, Device};

/// The number of bytes in which file types and text are looked for.
const SAMPLE: u64 = 64 << 10;

/// The content of a region in a few words, if somebody could miss it.
///
/// Besides the table's signatures, this accepts text and the short magic numbers of common file
/// types. That is enough evidence to refuse to overwrite a file, but too little to name its type.
pub fn describe_content(
    device: &dyn Device,
    region: Range<ByteOffset>,
) -> io::Result<Option<String>> {
    let probe = Probe::new(device, region.clone());
    let mut head = vec![0; probe.size().min(SAMPLE) as usize];
    if let Some(found) = identify_in(probe)?.first() {
        return Ok(Some(found.signature.what.into()));
    }
    if !head.is_empty() {
        device.read_at(region.start, &mut head)?;
    }
    if is_uniform(&head) {
        return Ok(None);
    }
    let Some(found) = infer::get(&head) else {
        return Ok(is_text(&head).then(|| "text that is not a disk image".into()));
    };
    let class = match found.matcher_type() {
        MatcherType::App => "a program",
        MatcherType::Audio | MatcherType::Video => "a recording",
        MatcherType::Book | MatcherType::Doc => "a document",
        MatcherType::Image => "a picture",
        MatcherType::Text => "text",
        _ => "a file of a known type",
    };
    Ok(Some(format!("{class} ({})", found.extension())))
}

fn is_uniform(bytes: &[u8]) -> bool {
    bytes.is_empty() || bytes[1..] == bytes[..bytes.len() - 1]
}

/// Whether `head` is text in an encoding with units of one or two bytes. Noise is not, because
/// about every tenth byte of it is a control character.
fn is_text(head: &[u8]) -> bool {
    const LEN: usize = 4096;
    let is_printable = |unit: u16| unit >= 0x20 || matches!(unit, 0x07..=0x0d | 0x1a | 0x1b);
    let head = &head[..head.len().min(LEN)];
    let unpadded = &head[..head.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)];
    let is_wide = |unit: fn([u8; 2]) -> u16| {
        let mut units = unpadded.as_chunks().0.iter().map(|pair| unit(*pair)).peekable();
        let has_byte_order_mark = units.peek() == Some(&0xfeff);
        units.all(|unit| is_printable(unit) && (has_byte_order_mark || unit < 0x100))
    };
    let is_erased_flash =
        unpadded.iter().filter(|byte| **byte != 0xff).count() <= unpadded.len() / 2;
    // A fill pattern is a word such as 0xdeadbeef, repeated.
    let is_fill_pattern = head.len() == LEN && !head.is_ascii() && head[4..] == head[..LEN - 4];
    !is_erased_flash
        && !is_fill_pattern
        && !is_uniform(unpadded)
        && (unpadded.iter().all(|byte| is_printable((*byte).into()))
            || is_wide(u16::from_le_bytes)
            || is_wide(u16::from_be_bytes))
}
