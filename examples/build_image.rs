//! Builds an EFI partition around a boot loader:
//! `cargo run --example build_image -- esp.img BOOTX64.EFI`.

use std::fs::File;
use std::io;

use platterfs::MkfsOptions;

fn main() -> io::Result<()> {
    let mut args = std::env::args_os().skip(1);
    let (Some(image), Some(loader)) = (args.next(), args.next()) else {
        return Err(io::Error::other("usage: build_image IMAGE LOADER"));
    };
    let mut loader = File::open(loader)?;
    let volume = MkfsOptions::new("fat32").size(64 << 20).label("ESP").create(image)?;
    volume.create_dir_all("EFI/BOOT")?;
    io::copy(&mut loader, &mut volume.create_file("EFI/BOOT/BOOTX64.EFI")?)?;
    volume.close()
}
