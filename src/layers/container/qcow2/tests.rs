//! Random work on files that QEMU makes, judged by QEMU and by a plain array.

use std::fs::{self, File};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use crate::device::{Device, FileDevice};
use crate::error::Result;
use crate::layers::RelatedFiles;
use crate::layers::container::{InnerDisk, open_alone};

const SIZE: usize = (5 << 20) + 1536;

struct Folder(tempfile::TempDir);

impl RelatedFiles for Folder {
    fn open(&self, _: &Path, name: &Path) -> Result<(PathBuf, Arc<dyn Device>)> {
        let path = self.0.path().join(name);
        Ok((path.clone(), Arc::new(FileDevice::new(File::open(path).unwrap()).unwrap())))
    }
}

impl Folder {
    /// Has `base`, which is noise, text and zeros, and runs `script` to make `disk` from it.
    fn new(script: &str) -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        let mut base = b"text that compresses well\n".repeat(SIZE / 20);
        base.truncate(SIZE);
        fastrand::Rng::with_seed(1).fill(&mut base[..300_000]);
        base[2 << 20..3 << 20].fill(0);
        fs::write(folder.0.path().join("base"), base).unwrap();
        folder.sh(script);
        folder
    }

    #[track_caller]
    fn sh(&self, script: &str) {
        let done = Command::new("sh").args(["-ec", script]).current_dir(&self.0).output().unwrap();
        let said = [done.stdout, done.stderr].concat();
        assert!(done.status.success(), "{script}\n{}", String::from_utf8_lossy(&said));
    }

    fn open(&self) -> InnerDisk {
        let path = self.0.path().join("disk");
        let file = Arc::new(
            FileDevice::new(File::options().read(true).write(true).open(&path).unwrap()).unwrap(),
        );
        open_alone(file.clone(), Some(file), Some(self)).unwrap()
    }

    fn as_qemu_reads(&self, flags: &str) -> Vec<u8> {
        self.sh(&format!("qemu-img convert {flags} -O raw disk seen"));
        fs::read(self.0.path().join("seen")).unwrap()
    }

    #[track_caller]
    fn assert_holds(&self, model: &[u8], case: &str) {
        self.sh(&format!("qemu-img check disk || {{ echo '{case}'; false; }}"));
        assert!(self.as_qemu_reads("") == model, "{case}");
    }
}

fn contents(disk: &dyn Device) -> Vec<u8> {
    let mut bytes = vec![1; disk.size() as usize];
    disk.read_at(0, &mut bytes).unwrap();
    bytes
}

/// Makes one random change within `area`, to both the disk and the model.
fn change(disk: &dyn Device, model: &mut [u8], area: &Range<usize>, rng: &mut fastrand::Rng) {
    let len = rng.usize(1..=1 << rng.clone().u32(8..20)).min(area.len());
    let at = match rng.u8(..6) {
        0 => area.start,
        1 => area.end - len,
        _ => rng.usize(area.start..=area.end - len),
    };
    let part = &mut model[at..at + len];
    let at = at as u64;
    let mut seen = vec![1; len];
    disk.read_at(at, &mut seen).unwrap();
    assert!(seen == part, "{len} bytes at {at}");
    match rng.u8(..10) {
        0 => disk.barrier().unwrap(),
        1 | 2 => {
            part.fill(0);
            disk.zero(at, len as u64).unwrap();
        }
        3 => {
            disk.discard(at, len as u64).unwrap();
            disk.read_at(at, part).unwrap();
            assert!(part.iter().zip(&seen).all(|(now, before)| now == before || *now == 0));
        }
        _ => {
            rng.fill(part);
            let mut parts: Vec<_> = part.chunks(3000).map(std::io::IoSlice::new).collect();
            disk.write_vectored_at(at, &mut parts).unwrap();
        }
    }
}

const CASES: &[&str] = &[
    "qemu-img create -f qcow2 -o cluster_size=512,refcount_bits=64 disk 5244416",
    "qemu-img create -f qcow2 -o cluster_size=1024,refcount_bits=1 -b base -F raw disk",
    "qemu-img create -f qcow2 -o compat=0.10,cluster_size=4096 -b base -F raw disk",
    "qemu-img create -f qcow2 -o preallocation=metadata,extended_l2=on disk 5244416",
    "qemu-img create -f qcow2 -o extended_l2=on,refcount_bits=4 -b base -F raw disk
     qemu-io -c 'write 6k 1040k' -c 'write -z 3076k 130k' disk",
    "qemu-img convert -c -O qcow2 base disk",
    "qemu-img convert -c -O qcow2 -o compression_type=zstd,cluster_size=2M,refcount_bits=32 base disk",
    "qemu-img convert -O qcow2 base disk; qemu-io -c 'write -z 64k 1M' disk",
    "qemu-img convert -c -O qcow2 -o cluster_size=8192 base disk; qemu-img snapshot -c old disk",
    "qemu-img convert -O qcow2 -o cluster_size=512,refcount_bits=8 base disk; qemu-img snapshot -c old disk",
    // QEMU dies with refcounts that it has not yet written.
    "qemu-img create -f qcow2 -o lazy_refcounts=on,cluster_size=4096 disk 5244416
     qemu-io -c 'write 0 3M' -c flush -c 'sigraise 9' disk || true; qemu-img info disk >/dev/null
     [ \"$(od -An -j79 -N1 -tu1 disk)\" -eq 1 ]",
];

#[test]
fn qemu_reads_what_was_written_and_finds_nothing_wrong() {
    for (seed, case) in (0..).zip(CASES) {
        let folder = Folder::new(case);
        let mut rng = fastrand::Rng::with_seed(seed);
        let (original, base) =
            (folder.as_qemu_reads(""), fs::read(folder.0.path().join("base")).unwrap());
        let mut model = original.clone();
        for _ in 0..2 {
            let disk = folder.open().device;
            assert!(contents(&*disk) == model, "{case}");
            let all = 0..model.len();
            (0..70).for_each(|_| change(&*disk, &mut model, &all, &mut rng));
            if disk.is_resizable() {
                for size in [rng.usize(2000..6000) * 512, rng.usize(6000..14000) * 512] {
                    disk.set_size(size as u64).unwrap();
                    model.resize(size, 0);
                }
            }
            disk.barrier().unwrap();
            let mut end = 0;
            while let Some(data) = disk.next_data(end as u64).unwrap() {
                assert!(crate::device::is_zero(&model[end..data.start as usize]), "{case}");
                end = data.end as usize;
            }
            assert!(crate::device::is_zero(&model[end..]), "{case}");
            folder.assert_holds(&model, &seed.to_string());
            folder.sh("qemu-io -c 'write -P 7 500k 200k' disk");
            model[500 << 10..700 << 10].fill(7);
        }
        assert!(
            !case.contains("snapshot") || folder.as_qemu_reads("-l snapshot.name=old") == original
        );
        assert!(fs::read(folder.0.path().join("base")).unwrap() == base);
    }
}

/// The two areas meet inside a cluster, and each writer has its own open file.
#[test]
fn two_writers_share_a_file() {
    const SEAM: usize = (1 << 20) + 700;
    for (seed, case) in (0..).zip(CASES) {
        let folder = Folder::new(case);
        let mut model = folder.as_qemu_reads("");
        let disks = [(); 2].map(|()| folder.open().device);
        for (disk, at) in disks.iter().zip([SEAM - 1, SEAM]) {
            disk.write_at(at as u64, b"x").unwrap();
            model[at] = b'x';
        }
        let [first, second] = std::thread::scope(|scope| {
            let work = |(disk, area): (usize, Range<usize>)| {
                let disk = &*disks[disk];
                let mut model = model.clone();
                scope.spawn(move || {
                    let mut rng = fastrand::Rng::with_seed(seed + area.end as u64);
                    (0..60).for_each(|_| change(disk, &mut model, &area, &mut rng));
                    disk.barrier().unwrap();
                    model[area].to_vec()
                })
            };
            [(0, 0..SEAM), (1, SEAM..SIZE)].map(work).map(|thread| thread.join().unwrap())
        });
        folder.assert_holds(&[first, second].concat(), &seed.to_string());
    }
}

#[test]
fn tables_grow_with_the_disk_and_space_goes_back_to_the_host() {
    use std::os::unix::fs::MetadataExt;
    let folder =
        Folder::new("qemu-img create -f qcow2 -o cluster_size=512,refcount_bits=64 disk 1M");
    let disk = folder.open().device;
    disk.set_size(20 << 20).unwrap();
    disk.write_at(10 << 20, &vec![5; 6 << 20]).unwrap();
    disk.barrier().unwrap();
    folder.assert_holds(&[vec![0; 10 << 20], vec![5; 6 << 20], vec![0; 4 << 20]].concat(), "grown");
    let folder = Folder::new("qemu-img convert -O qcow2 base disk");
    let disk = folder.open().device;
    disk.discard(0, disk.size()).and_then(|()| disk.barrier()).unwrap();
    assert!(fs::metadata(folder.0.path().join("disk")).unwrap().blocks() * 512 <= 6 << 16);
    folder.assert_holds(&vec![0; SIZE], "discarded");
}

#[test]
fn refcounts_that_are_too_low_stop_all_writing() {
    let folder = Folder::new(
        "qemu-img convert -O qcow2 base disk; dd if=/dev/zero of=disk bs=1 seek=131084 count=4 conv=notrunc",
    );
    let stack = folder.open();
    assert!(stack.read_only.unwrap().contains("counted as free"));
    assert!(stack.device.write_at(2 << 20, b"x").is_err());
    assert!(contents(&*stack.device) == folder.as_qemu_reads(""));
}
