//! Grows a partition whose content we do not resize, and names the tool that does.

use super::{Changes, PartitionChange, Request, Size};
use crate::error::{Error, Result};
use crate::files::Job;
use crate::fs::SizeLimits;
use crate::image::{Access, Content, Image, ImageTree, Region, Selector};
use crate::signatures::{self, Kind};
use crate::text::human_size;

/// How the content of a partition is made to fill it, by the start of its type's name.
const TOOLS: &[(&str, &str)] = &[
    ("xfs", "mount it and run `xfs_growfs`"),
    ("btrfs", "mount it and run `btrfs filesystem resize max`"),
    ("ntfs", "run `ntfsresize` on it"),
    ("f2fs", "run `resize.f2fs` on it"),
    ("lvm", "run `pvresize` on it, and then `lvextend --resizefs`"),
    ("luks", "open it with `cryptsetup`, and grow the volume inside"),
    ("crypto_luks", "open it with `cryptsetup`, and grow the volume inside"),
    ("linux_raid", "run `mdadm --grow --size=max` on its array"),
    ("swap", "run `mkswap` on it, with the old UUID"),
    ("zfs", "run `zpool online -e` on it"),
    ("nilfs2", "mount it and run `nilfs-resize`"),
    ("jfs", "mount it with `-o remount,resize`"),
    ("reiserfs", "run `resize_reiserfs` on it"),
    ("bcachefs", "run `bcachefs device resize` on it"),
];

fn has_resizer(region: &Region) -> bool {
    region.family().is_some_and(|family| family.resizer().is_some())
}

/// The partition that `selector` names, if we do not resize what it holds.
fn find(tree: &mut ImageTree, selector: &Selector) -> Option<Region> {
    let region = match selector {
        Selector::Only => {
            let is_used =
                |it: &&Region| it.may_hold_files() || matches!(it.content, Content::Layer(..));
            let used: Vec<&Region> = tree.partitions().filter(is_used).collect();
            let [only] = used[..] else { return None };
            only.clone()
        }
        _ => tree.find(selector).ok()?,
    };
    let is_readable = !matches!(region.content, Content::Unreadable(_));
    (region.number().is_some() && is_readable && !has_resizer(&region)).then_some(region)
}

/// Whether the request is for such a partition. Any error is left for the usual way to report.
pub fn applies(request: &Request<'_>) -> bool {
    Image::open(request.image, Access::Peek, request.settings)
        .is_ok_and(|mut image| find(&mut image.tree, &request.settings.selector).is_some())
}

pub fn grow(request: &Request<'_>, access: Access, job: &Job<'_>) -> Result<Changes> {
    let mut image = Image::open(request.image, access, request.settings)?;
    image.lock_everything()?;
    let changed = || Error::Invalid("another program has changed the image: try again".into());
    let region = find(&mut image.tree, &request.settings.selector).ok_or_else(changed)?;
    image.named_notices().iter().for_each(|notice| job.notice(notice));
    let tree = &image.tree;
    let title = tree.title(&region);
    let kind = tree.content_type(&region);
    let limits = SizeLimits { current: region.size, least: region.size, most: i64::MAX as u64 };
    let mut partition = PartitionChange::of_region(tree, &region, limits, request.size)?;
    if partition.size < region.size || matches!(request.size, Size::Least | Size::LeastPlus(_)) {
        return Err(Error::Unsupported(format!(
            "{title} ({}) cannot be resized by platterfs, other than to grow the partition from \
             {}: shrink its content with that format's own tool, and the partition with `sfdisk`",
            kind.as_deref().unwrap_or("unknown content"),
            human_size(region.size)
        )));
    }
    let grows = partition.size > region.size;
    if grows && !request.force {
        refuse_footer(&region, &title)?;
    }
    if let Some(why) = image.tree.contest(&region).filter(|_| !request.force) {
        return Err(Error::Invalid(format!("{why}: if the partition is in use, add --force")));
    }
    image.approve_resize(&partition.ranges(region.size), request.force, &|| job.proceed())?;
    if !request.dry_run {
        let touched = partition.touched(region.size);
        image.while_resizing(touched, || partition.around(&*image.device(), || Ok(())))?;
        partition.tell_of_kernel(&image, job);
    }
    if let Some(kind) = kind.filter(|_| grows) {
        let tool = TOOLS.iter().find(|(name, _)| kind.to_lowercase().starts_with(name));
        let advice = tool.map_or("use that format's own tool, if it has one", |(_, advice)| advice);
        job.notice(&format!(
            "{}: only {title} grows, and not its content ({kind}): to use the space, {advice}",
            image.name()
        ));
    }
    Ok(Changes { limits, volume: None, partition })
}

/// Refuses content that is found by a header at the partition's end, and by none at its start.
fn refuse_footer(region: &Region, title: &str) -> Result<()> {
    const NEAR_END: u64 = 1 << 20;
    let found = signatures::identify(&*region.device)
        .map_err(|error| Error::io(format_args!("cannot read {title}"), error))?;
    let footer_start = region.size.saturating_sub(NEAR_END).max(region.size / 2);
    let has_header = |name: &str| {
        found.iter().any(|it| it.signature.name == name && it.magic.start < footer_start)
    };
    let mut footers = found.iter().map(|it| it.signature).filter(|it| it.kind != Kind::Document);
    match footers.find(|signature| !has_header(signature.name)) {
        Some(signature) => Err(Error::Invalid(format!(
            "{title} holds {}, whose header must stay at the partition's end: grow it with that \
             format's own tool, or add --force",
            signature.what
        ))),
        None => Ok(()),
    }
}
