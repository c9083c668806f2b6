//! The manifest of an OVA file, which has a line such as `SHA256(disk1.vmdk)= 9f86…` for each file.
//!
//! Specification: DMTF's DSP0243, section 5.1, <https://www.dmtf.org/standards/ovf>.

use std::io;

use sha2::Digest;

use super::lazy::{Lazy, read_through};
use super::members::{Member, Members, resolve};
use crate::device::Device;
use crate::layers::Meter;
use crate::layers::container::support::{damaged, read_table, require, unsupported};
use crate::text::printable;

const MAX_LEN: u64 = 1 << 20;

/// Makes the first read of each file that the manifest lists verify that file's digest.
pub fn attach(members: &mut Members, meter: &Meter) -> io::Result<()> {
    let has_extension =
        |member: &Member, extension| member.name.to_lowercase().ends_with(extension);
    // Java's archives also have a file that ends in `.mf`, but no OVF descriptor.
    if !members.iter().any(|member| has_extension(member, ".ovf")) {
        return Ok(());
    }
    let Some(manifest) = members.iter().find(|member| has_extension(member, ".mf")) else {
        return Ok(());
    };
    require(manifest.device.size() <= MAX_LEN, "its manifest is longer than 1 MiB")?;
    let text: Vec<u8> = read_table(&*manifest.device, 0, manifest.device.size())?;
    let text = String::from_utf8_lossy(&text);
    let manifest_name = manifest.name.clone();
    let mut checked = std::collections::HashSet::new();
    let lines = text.trim_start_matches('\u{feff}').lines().map(str::trim);
    for line in lines.filter(|line| !line.is_empty()) {
        let (algorithm, file, stated) = parse_line(line).ok_or_else(|| {
            let line = printable(line.as_bytes());
            damaged(format_args!("its manifest has the invalid line `{line}`"))
        })?;
        let name = resolve(&manifest_name, file.as_bytes());
        let name = name.filter(|name| checked.insert(name.clone()));
        let Some(member) = name.and_then(|name| members.get_mut(&name)) else { continue };
        let device = member.device.clone();
        let meter = meter.clone();
        member.device = Lazy::device(member.name.as_bytes(), device.size(), move || {
            let found = digest(&algorithm, &*device, &meter)?;
            require(
                found.eq_ignore_ascii_case(&stated),
                format_args!("it fails the {algorithm} checksum of the manifest"),
            )?;
            Ok(device.clone())
        });
    }
    Ok(())
}

/// The algorithm, the file's name and the digest.
fn parse_line(line: &str) -> Option<(String, &str, String)> {
    let (algorithm, rest) = line.split_once('(')?;
    let (file, digest) = rest.rsplit_once(')')?;
    let digest = digest.trim_start().strip_prefix('=')?.trim();
    Some((printable(algorithm.trim().to_uppercase().as_bytes()), file, digest.to_owned()))
}

fn digest(algorithm: &str, device: &dyn Device, meter: &Meter) -> io::Result<String> {
    // OpenSSL 3, with which many manifests are made, writes `SHA2-256`.
    match algorithm {
        "SHA1" | "SHA-1" => hexadecimal::<sha1::Sha1>(device, meter),
        "SHA256" | "SHA-256" | "SHA2-256" => hexadecimal::<sha2::Sha256>(device, meter),
        "SHA512" | "SHA-512" | "SHA2-512" => hexadecimal::<sha2::Sha512>(device, meter),
        _ => Err(unsupported(format_args!(
            "the manifest uses the unknown checksum {algorithm}: extract the image with `tar -xf`"
        ))),
    }
}

fn hexadecimal<D: Digest>(device: &dyn Device, meter: &Meter) -> io::Result<String> {
    let mut hasher = D::new();
    read_through(device, meter, |bytes| hasher.update(bytes))?;
    Ok(crate::text::hexadecimal(&hasher.finalize()))
}
