//! Reconnecting the inodes that no directory names to `lost+found`.

use super::findings::{Findings, Problem};
use super::nodes::{InodeSummary, Nodes};
use super::{flush, flush_if_full, quota};
use crate::error::Result;
use crate::formats::ext::disk::descriptor::Pool;
use crate::formats::ext::disk::inode::{Flags, Inode};
use crate::formats::ext::disk::{Ino, put, xattr};
use crate::formats::ext::{Ext, dir, inodes};
use crate::fs::Kind;

pub fn reconnect(fs: &mut Ext, findings: &mut Findings, nodes: &mut Nodes) -> Result<()> {
    let unattached = nodes.all().iter().filter(|node| node.parent.is_none() && !node.needs_no_name);
    let unattached: Vec<_> = unattached.map(|node| node.ino).collect();
    flush(fs)?;
    let lost_found = find_or_create(fs, findings, nodes)?;
    for ino in unattached {
        let mut inode = inodes::load(&fs.vol, ino)?;
        if inode.kind() == Some(Kind::File)
            && inode.size() == 0
            && inode.sectors(&fs.vol.geo) == 0
            && xattr::parse_in_inode(inode.attribute_area()).xattrs.is_empty()
        {
            let message = "it is an empty file that no directory names; repair frees it";
            findings.add_harmless(Problem::Detached, ino, message);
            inode.links.set(0);
            fs.inodes.free(&mut fs.vol, &mut inode)?;
            continue;
        }
        let message = "no directory named this inode; repair connects it to lost+found";
        findings.add_harmless(Problem::Detached, ino, message);
        let mut dir = inodes::load(&fs.vol, lost_found)?;
        fs.dir_editor().open_for_change(&mut dir)?;
        let (name, _) = choose_name(fs, &dir, &format!("#{}", ino.0), |_| false)?;
        attach(fs, nodes, &mut dir, &name, &inode)?;
        if inode.is_dir() && inode.has(Flags::INLINE) {
            // i_block starts with the parent's number. Editing it in place works on a full volume.
            put(&mut inode.map, 0, &lost_found.0.to_le_bytes());
            inodes::store(&fs.vol, &mut inode)?;
        } else if inode.is_dir() {
            fs.dir_editor().open_for_change(&mut inode)?;
            if let Some(found) = fs.dirs.find_name(&fs.vol, &inode, b"..")? {
                fs.dir_editor().retarget_name(&inode, &found, &dir)?;
            }
        }
        flush_if_full(fs)?;
    }
    Ok(())
}

/// The first of `stem`, `stem.1` and so on that is free in `dir`, or whose inode `is_usable`.
fn choose_name(
    fs: &Ext,
    dir: &Inode,
    stem: &str,
    is_usable: impl Fn(Ino) -> bool,
) -> Result<(String, Option<Ino>)> {
    let mut name = stem.to_owned();
    let mut attempt = 0;
    loop {
        match fs.dirs.find_name(&fs.vol, dir, name.as_bytes())?.map(|found| found.ino) {
            Some(ino) if !is_usable(ino) => attempt += 1,
            existing => return Ok((name, existing)),
        }
        name = format!("{stem}.{attempt}");
    }
}

/// A missing `lost+found` is no damage, but e2fsck wants one. On a full volume the root is used.
fn find_or_create(fs: &mut Ext, findings: &mut Findings, nodes: &mut Nodes) -> Result<Ino> {
    let mut root = inodes::load(&fs.vol, Ino::ROOT)?;
    let is_plain_directory = |ino| {
        nodes.get(ino).is_some_and(|node| node.kind == Kind::Directory && node.policy.is_none())
    };
    let (name, existing) = choose_name(fs, &root, "lost+found", is_plain_directory)?;
    if let Some(ino) = existing {
        return Ok(ino);
    } else if root.has(Flags::ENCRYPTED) {
        return Err(root.damage("lost+found cannot be made in an encrypted root; use e2fsck"));
    } else if fs.vol.groups.free(Pool::Inodes) == 0
        || fs.blocks.at_hand(&fs.vol) < fs.vol.tree_reserve() + 4
    {
        return Ok(Ino::ROOT);
    }
    findings.made_routine_changes = true;
    quota::with_accounting(fs, |fs| {
        fs.dir_editor().open_for_change(&mut root)?;
        let ino = fs.inodes.choose(&fs.vol, Ino::ROOT, false)?;
        let mut dir = fs.inodes.new_inode(&mut fs.vol, ino, Kind::Directory, 0o700)?;
        dir.set_owner(root.uid(), root.gid());
        fs.dir_editor().start_directory(&mut dir, Ino::ROOT)?;
        inodes::store(&fs.vol, &mut dir)?;
        nodes.insert(InodeSummary::new(ino, Kind::Directory, 2));
        attach(fs, nodes, &mut root, &name, &dir).map(|()| ino)
    })
}

fn attach(
    fs: &mut Ext,
    nodes: &mut Nodes,
    dir: &mut Inode,
    name: &str,
    inode: &Inode,
) -> Result<()> {
    fs.dir_editor().name_node(dir, name.as_bytes(), inode)?;
    if inode.is_dir() {
        dir::count_subdirectories(dir, 1);
    }
    nodes.update(inode.ino, |node| node.parent = Some(dir.ino));
    inodes::store(&fs.vol, dir)
}
