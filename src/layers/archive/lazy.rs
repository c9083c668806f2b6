//! A member that is unpacked or verified when it is first read.

use std::io::{self, IoSlice};
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use crate::device::{ByteOffset, Device};
use crate::layers::Meter;
use crate::text::printable;

type Open = dyn Fn() -> io::Result<Arc<dyn Device>> + Send + Sync;

pub struct Lazy {
    /// The member's name, safe to print.
    name: String,
    size: u64,
    open: Box<Open>,
    opened: OnceLock<io::Result<Arc<dyn Device>>>,
}

impl Lazy {
    /// A device for an archive member that is opened on first use. `open` is called once, and must
    /// return a device of `size` bytes.
    pub fn device(
        name: &[u8],
        size: u64,
        open: impl Fn() -> io::Result<Arc<dyn Device>> + Send + Sync + 'static,
    ) -> Arc<dyn Device> {
        let name = printable(name);
        Arc::new(Self { name, size, open: Box::new(open), opened: OnceLock::new() })
    }

    fn inner(&self) -> io::Result<&Arc<dyn Device>> {
        let opened = self.opened.get_or_init(|| (self.open)()).as_ref();
        opened.map_err(|error| {
            let prefix = format!("member {}: ", self.name);
            let text = error.to_string();
            io::Error::new(error.kind(), format!("{prefix}{}", text.trim_start_matches(&prefix)))
        })
    }
}

impl Device for Lazy {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, at: ByteOffset, buf: &mut [u8]) -> io::Result<()> {
        self.inner()?.read_at(at, buf)
    }

    fn write_vectored_at(&self, _at: ByteOffset, _parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        Err(io::Error::from_raw_os_error(libc::EROFS))
    }

    fn barrier(&self) -> io::Result<()> {
        Ok(())
    }

    fn next_data(&self, at: ByteOffset) -> io::Result<Option<Range<ByteOffset>>> {
        self.inner()?.next_data(at)
    }
}

/// Hands all of `device` to `consume`, in order, and shows the progress.
pub fn read_through(
    device: &dyn Device,
    meter: &Meter,
    mut consume: impl FnMut(&[u8]),
) -> io::Result<()> {
    const STEP: u64 = 256 << 10;
    let size = device.size();
    let advance = meter(size);
    let mut buf = vec![0; size.min(STEP) as usize];
    for at in (0..size).step_by(STEP as usize) {
        let part = &mut buf[..(size - at).min(STEP) as usize];
        device.read_at(at, part)?;
        consume(part);
        advance(part.len() as u64);
    }
    Ok(())
}
