//! Prints a file of a disk image: `cargo run --example read_file -- disk.img /etc/hostname`.

use std::io;

fn main() -> io::Result<()> {
    let mut args = std::env::args_os().skip(1);
    let (Some(image), Some(path)) = (args.next(), args.next()) else {
        return Err(io::Error::other("usage: read_file IMAGE PATH"));
    };
    let volume = platterfs::Volume::open(image)?;
    io::copy(&mut volume.open_file(path)?, &mut io::stdout().lock())?;
    Ok(())
}
