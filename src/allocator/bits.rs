//! Bit strings as disks store them: bit 0 is the lowest bit of byte 0. Scans go by words.

use std::ops::Range;

/// How many bytes are counted at a time.
const LINE: usize = 256;

pub fn get(bytes: &[u8], bit: u64) -> bool {
    bytes.get((bit / 8) as usize).is_some_and(|byte| byte >> (bit % 8) & 1 == 1)
}

pub fn fill(bytes: &mut [u8], bits: Range<u64>, value: bool) {
    let mut at = bits.start;
    while at < bits.end {
        let index = (at / 8) as usize;
        let whole_bytes = ((bits.end - at) / 8) as usize;
        if at.is_multiple_of(8) && whole_bytes > 0 {
            bytes[index..][..whole_bytes].fill(if value { 0xff } else { 0 });
            at += whole_bytes as u64 * 8;
        } else {
            bytes[index] = bytes[index] & !(1 << (at % 8)) | u8::from(value) << (at % 8);
            at += 1;
        }
    }
}

/// The first bit in `bits` that equals `value`.
pub fn find(bytes: &[u8], bits: Range<u64>, value: bool) -> Option<u64> {
    let end = bits.end.min(bytes.len() as u64 * 8);
    let mut at = bits.start;
    while at < end {
        let rest = &bytes[(at / 8) as usize..];
        let word = match rest.first_chunk() {
            Some(eight) => u64::from_le_bytes(*eight),
            None => rest.iter().rev().fold(0, |word, byte| word << 8 | u64::from(*byte)),
        };
        let matches = (if value { word } else { !word }) >> (at % 8);
        if matches != 0 {
            return Some(at + u64::from(matches.trailing_zeros())).filter(|found| *found < end);
        }
        at += 64 - at % 8;
    }
    None
}

/// The maximal ranges within `bits` whose bits all equal `value`.
pub fn stretches(
    bytes: &[u8],
    mut bits: Range<u64>,
    value: bool,
) -> impl Iterator<Item = Range<u64>> {
    bits.end = bits.end.min(bytes.len() as u64 * 8);
    std::iter::from_fn(move || {
        let start = find(bytes, bits.clone(), value)?;
        bits.start = find(bytes, start..bits.end, !value).unwrap_or(bits.end);
        Some(start..bits.start)
    })
}

pub fn count(bytes: &[u8], bits: Range<u64>, value: bool) -> u64 {
    let end = bits.end.min(bytes.len() as u64 * 8);
    let start = bits.start.min(end);
    let aligned = start.next_multiple_of(64).min(end);
    let words = aligned..aligned.max(end / 64 * 64);
    let whole = &bytes[(words.start / 8) as usize..(words.end / 8) as usize];
    let edges = (start..words.start).chain(words.end..end).filter(|bit| get(bytes, *bit)).count();
    let (lines, rest) = whole.as_chunks();
    let ones = edges as u64 + lines.iter().map(ones_in_line).sum::<u64>() + ones_in_words(rest);
    if value { ones } else { end - start - ones }
}

fn words(bytes: &[u8]) -> impl Iterator<Item = u64> {
    bytes.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word))
}

fn ones_in_words(bytes: &[u8]) -> u64 {
    words(bytes).map(|word| u64::from(word.count_ones())).sum()
}

/// Most of a bitmap is all used or all free, which is quicker to see than to count.
fn ones_in_line(line: &[u8; LINE]) -> u64 {
    match words(line).fold((0, u64::MAX), |(any, all), word| (any | word, all & word)) {
        (0, _) => 0,
        (_, u64::MAX) => LINE as u64 * 8,
        _ => ones_in_words(line),
    }
}
