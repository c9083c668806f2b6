//! Renaming. The new name always reaches the disk before the old one leaves it.

use super::nodes::refuse_if;
use crate::error::{Errno, Result};
use crate::formats::ext::dir::{self, Departure, Found};
use crate::formats::ext::disk::Ino;
use crate::formats::ext::disk::inode::Inode;
use crate::formats::ext::volume::Safety;
use crate::formats::ext::{Ext, inodes};
use crate::fs::{Name, NodeId, Removal, RenameMode, Renamed};

impl Ext {
    /// Fails if `dir` is `ancestor` or lies below it.
    fn require_outside(&self, dir: &Inode, ancestor: &Inode, errno: Errno) -> Result<()> {
        let mut at = dir.ino;
        let mut checkpoint = Ino::NONE;
        for step in 1u64.. {
            if !ancestor.is_dir() || at == Ino::ROOT {
                break;
            }
            refuse_if(at == ancestor.ino, errno)?;
            if at == checkpoint {
                return Err(dir.damage("its `..` entries form a loop"));
            } else if step.is_power_of_two() {
                checkpoint = at;
            }
            at = dir::parent_of(&self.vol, &self.directory(at.into())?)?;
        }
        Ok(())
    }

    pub fn rename_node(
        &mut self,
        from: Name<'_>,
        to: Name<'_>,
        mode: RenameMode,
    ) -> Result<Renamed> {
        let source_dir = self.directory_for_change(from.dir)?;
        let target_dir = self.directory_for_change(to.dir)?;
        let source = self.look_up(&source_dir, from.name)?.ok_or(Errno::NOENT)?;
        let target = self.look_up(&target_dir, to.name)?;
        refuse_if(target.is_some() && mode == RenameMode::NoReplace, Errno::EXIST)?;
        refuse_if(target.is_none() && mode == RenameMode::Exchange, Errno::NOENT)?;
        if target.as_ref().is_some_and(|target| target.ino == source.ino) {
            return Ok(Renamed { moved: source.ino.into(), displaced: None });
        }
        let mut moved = self.removable(&source_dir, &source)?;
        let mut displaced =
            target.as_ref().map(|target| self.removable(&target_dir, target)).transpose()?;
        let crossing = from.dir != to.dir;
        let exchange = mode == RenameMode::Exchange;
        self.require_same_project(&target_dir, &moved)?;
        if let Some(other) = displaced.as_ref().filter(|_| exchange) {
            self.require_same_project(&source_dir, other)?;
        }
        if crossing {
            self.require_outside(&target_dir, &moved, Errno::INVAL)?;
            if let Some(displaced) = &displaced {
                self.require_outside(
                    &source_dir,
                    displaced,
                    if exchange { Errno::INVAL } else { Errno::NOTEMPTY },
                )?;
            }
        }
        if let Some(victim) = displaced.as_ref().filter(|_| !exchange) {
            self.require_removal(
                victim,
                if moved.is_dir() { Removal::Rmdir } else { Removal::Unlink },
            )?;
        }
        let leaving = moved.is_dir();
        let returning = displaced.as_ref().is_some_and(Inode::is_dir);
        let reparenting = crossing && (leaving || exchange && returning);
        if reparenting {
            if leaving != returning {
                self.require_link_for_subdirectory(if leaving {
                    &target_dir
                } else {
                    &source_dir
                })?;
            }
            for dir in
                [Some(&mut moved), displaced.as_mut().filter(|_| exchange)].into_iter().flatten()
            {
                if dir.is_dir() {
                    self.dir_editor().open_for_change(dir)?;
                }
            }
        }
        // Two directory moves in one batch could leave a loop after a power cut. Also, the replaced
        // file's other link may not be on disk yet, and must get there before this one goes.
        if reparenting
            || displaced.as_ref().is_some_and(|victim| !victim.is_dir() && victim.links.get() > 1)
        {
            self.vol.fence();
        }
        match &mut displaced {
            Some(other) if exchange => self.swap_names(from, to, &moved, other)?,
            Some(victim) => {
                self.edit_directory(to.dir, |fs, dir| {
                    fs.retarget(dir, to.name, &moved)?;
                    fs.drop_link(dir, victim)
                })?;
                self.leave(from)?;
            }
            None => {
                self.edit_directory(to.dir, |fs, dir| {
                    fs.dir_editor().name_node(dir, to.name, &moved)
                })?;
                self.leave(from)?;
            }
        }
        self.arrive(&mut moved, from.dir, to.dir)?;
        if let Some(other) = displaced.as_mut().filter(|_| exchange) {
            self.arrive(other, to.dir, from.dir)?;
        }
        if reparenting {
            self.vol.fence();
        }
        Ok(Renamed { moved: moved.ino.into(), displaced: displaced.map(|inode| inode.ino.into()) })
    }

    /// Loads the directory again for each step, because the source and the target may be the same
    /// directory.
    fn edit_directory(
        &mut self,
        id: NodeId,
        edit: impl FnOnce(&mut Self, &mut Inode) -> Result<()>,
    ) -> Result<()> {
        let mut dir = self.directory(id)?;
        edit(self, &mut dir)?;
        self.touch_directory(&mut dir)
    }

    fn existing(&self, dir: &Inode, name: &[u8]) -> Result<Found> {
        self.dirs.find_name(&self.vol, dir, name)?.ok_or_else(|| {
            dir.damage("an entry of the directory cannot be found through its index")
        })
    }

    fn retarget(&mut self, dir: &Inode, name: &[u8], target: &Inode) -> Result<()> {
        let found = self.existing(dir, name)?;
        self.dir_editor().retarget_name(dir, &found, target)
    }

    fn leave(&mut self, from: Name<'_>) -> Result<()> {
        self.edit_directory(from.dir, |fs, dir| {
            let found = fs.existing(dir, from.name)?;
            fs.dir_editor().remove_name(dir, &found, from.name, Departure::FileRemains)
        })
    }

    fn point_name(&mut self, name: Name<'_>, at: &Inode) -> Result<()> {
        self.edit_directory(name.dir, |fs, dir| fs.retarget(dir, name.name, at))
    }

    /// Exchanges two entries. Without a journal they cannot change atomically, so one inode gets a
    /// temporary third entry.
    fn swap_names(
        &mut self,
        from: Name<'_>,
        to: Name<'_>,
        moved: &Inode,
        other: &Inode,
    ) -> Result<()> {
        let spare = format!(".exchange-{}-{}", other.ino.0, other.generation);
        let spare = Name { dir: to.dir, name: spare.as_bytes() };
        let needs_spare = self.vol.safety == Safety::Phases
            && self.dirs.find_name(&self.vol, &self.directory(to.dir)?, spare.name)?.is_none();
        if needs_spare {
            self.edit_directory(to.dir, |fs, dir| {
                fs.dir_editor().name_node(dir, spare.name, other)
            })?;
        }
        self.vol.fence();
        self.point_name(to, moved)?;
        self.vol.fence();
        self.point_name(from, other)?;
        if needs_spare { self.leave(spare) } else { Ok(()) }
    }

    /// Finishes the move of `inode` from one directory to another, or to the same.
    fn arrive(&mut self, inode: &mut Inode, from: NodeId, to: NodeId) -> Result<()> {
        if inode.is_dir() && from != to {
            self.retarget(inode, b"..", &self.directory(to)?)?;
            for (dir, change) in [(from, -1), (to, 1)] {
                let mut dir = self.directory(dir)?;
                dir::count_subdirectories(&mut dir, change);
                inodes::store(&self.vol, &mut dir)?;
            }
        }
        self.touch_status(inode)
    }
}
