//! The three codecs of NTFS files.
//!
//! They are written here because no crate fits. `lznt1` 0.1 and `xpress-huffman` 0.1 put no limit
//! on their output, and `lzxd` reads the framing of cabinets, which is not that of WIM and WOF.
//!
//! Specifications: [MS-XCA] for LZNT1 and XPRESS, and [MS-PATCH] for LZX.
//!
//! [MS-XCA]: https://learn.microsoft.com/en-us/openspecs/windows_protocols/ms-xca/
//! [MS-PATCH]: https://learn.microsoft.com/en-us/openspecs/exchange_server_protocols/ms-patch/

mod huffman;
mod lznt1;
mod lzx;
mod xpress;

use super::{DecodeError, Decoded};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WindowsCodec {
    /// One compression unit. Output that the input does not cover is zeros.
    Lznt1,
    /// One block of LZ77+Huffman, of at most 64 KiB.
    Xpress,
    /// One chunk of LZX as WIM has it, of at most 32 KiB.
    Lzx,
}

impl WindowsCodec {
    /// Fills all of `out`, whose length is that of the original data.
    pub fn decode(self, input: &[u8], out: &mut [u8]) -> Decoded<()> {
        match self {
            Self::Lznt1 => lznt1::decode(input, out),
            Self::Xpress => xpress::decode(input, out),
            Self::Lzx => lzx::decode(input, out),
        }
    }
}

/// Repeats `len` bytes from `distance` bytes before `at`, and returns the position after them.
#[inline]
fn copy_match(out: &mut [u8], at: usize, distance: usize, len: usize) -> Decoded<usize> {
    if distance == 0 || distance > at {
        return Err(DecodeError::Corrupt);
    } else if len > out.len() - at {
        return Err(DecodeError::TooLong);
    }
    let from = at - distance;
    let end = at + len;
    // A copy of fixed length is faster. The surplus is overwritten by what follows.
    if len <= 16 && distance >= len && at + 16 <= out.len() {
        out.copy_within(from..from + 16, at);
        return Ok(end);
    }
    let mut to = at;
    while to < end {
        let step = (to - from).min(end - to);
        out.copy_within(from..from + step, to);
        to += step;
    }
    Ok(end)
}

#[test]
fn arbitrary_input_causes_no_panic() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut out = vec![0; 4096];
    for _ in 0..3000 {
        let mut input = vec![0; rng.usize(..600)];
        rng.fill(&mut input);
        if rng.bool() {
            // A complete XPRESS code, so that decoding gets past the table.
            input.iter_mut().take(256).for_each(|lengths| *lengths = 0x99);
        }
        for codec in [WindowsCodec::Lznt1, WindowsCodec::Xpress, WindowsCodec::Lzx] {
            let result = codec.decode(&input, &mut out);
            assert_ne!(result, Err(DecodeError::TooMuchMemory));
        }
    }
}
