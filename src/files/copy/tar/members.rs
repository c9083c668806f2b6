//! Decodes compressed streams that follow one another, with zeros between or after them.
//!
//! bsdtar pads what it writes to a pipe to whole records, after it has compressed it.

use std::io::{self, BufRead, Read};

pub struct Members<R, D> {
    /// `None` at the end.
    decoder: Option<D>,
    /// Makes a decoder that reads one stream, and nothing after it.
    begin: fn(R) -> io::Result<D>,
    end: fn(D) -> R,
}

impl<R: BufRead, D: Read> Members<R, D> {
    pub fn new(input: R, begin: fn(R) -> io::Result<D>, end: fn(D) -> R) -> io::Result<Self> {
        Ok(Self { decoder: Some(begin(input)?), begin, end })
    }
}

/// Consumes zero bytes from `input`. Returns whether any other byte follows them.
fn skip_zeros(input: &mut impl BufRead) -> io::Result<bool> {
    loop {
        let bytes = input.fill_buf()?;
        let len = bytes.len();
        let zeros = bytes.iter().take_while(|byte| **byte == 0).count();
        input.consume(zeros);
        if zeros < len || len == 0 {
            return Ok(len > 0);
        }
    }
}

impl<R: BufRead, D: Read> Read for Members<R, D> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(decoder) = &mut self.decoder {
            let len = decoder.read(buffer)?;
            if len > 0 || buffer.is_empty() {
                return Ok(len);
            }
            if let Some(mut input) = self.decoder.take().map(self.end)
                && skip_zeros(&mut input)?
            {
                self.decoder = Some((self.begin)(input)?);
            }
        }
        Ok(0)
    }
}
