use std::{fs, os::unix::fs::symlink, process::Command};

use super::*;

impl Image for Vec<u8> {
    fn size(&self) -> u64 {
        self.len() as u64
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        buffer.copy_from_slice(&self[offset as usize..][..buffer.len()]);
        Ok(())
    }
}

/// Each entry is `NAME`, a file that holds its name, or `NAME -> TARGET`.
fn image(kind: &str, entries: &[&str]) -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().join("root");
    let image = folder.path().join("image");
    for entry in entries {
        let (name, target) = entry.split_once(" -> ").unwrap_or((entry, ""));
        let path = root.join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        if target.is_empty() { fs::write(path, name) } else { symlink(target, path) }.unwrap();
    }
    let mut mke2fs = Command::new("/sbin/mke2fs");
    mke2fs.args(["-q", "-N", "32", "-t", kind, "-d"]).arg(root).arg(&image);
    crate::tool::output_of(mke2fs.arg(if kind == "ext2" { "128k" } else { "4m" })).unwrap();
    fs::read(image).unwrap()
}

fn kernel(image: Vec<u8>) -> Result<String> {
    let volume = Volume::open(Arc::new(image))?;
    volume.options()?;
    Ok(io::read_to_string(volume.boot_file("vmlinuz")?.take(1 << 20))?)
}

#[test]
fn finds_the_kernel() {
    let old = "boot/vmlinuz-6.9.0-50-amd64";
    let new = "boot/vmlinuz-6.12.0-9-amd64";
    for kind in ["ext2", "ext3", "ext4"] {
        let found = |entries: &[&str]| kernel(image(kind, entries)).unwrap();
        assert_eq!(found(&[old, new, "boot/vmlinuz-7.dpkg-tmp"]), new);
        assert_eq!(found(&[old, new, &format!("vmlinuz -> {old}")]), old);
        assert_eq!(found(&[old, new, "vmlinuz -> gone"]), new);
        assert_eq!(found(&["k/v", "boot -> /k", "k/vmlinuz -> ../../../k/./v"]), "k/v");
    }
}

#[test]
fn says_what_is_wrong() {
    let problem = |image| format!("{:#}", kernel(image).unwrap_err());
    assert!(problem(image("ext4", &["vmlinuz -> /etc/passwd"])).contains("has no /vmlinuz"));
    assert!(problem(image("ext4", &["vmlinuz -> a", "a -> vmlinuz"])).contains("too many links"));
    assert!(problem(image("ext4", &["vmlinuz"])[..1 << 20].to_vec()).contains("shorter"));
    for size in [0, 1 << 20] {
        assert!(problem(vec![0; size]).contains("not a bare ext2"));
    }
}

/// ext2 has no checksums, so all the damage reaches the parser.
#[test]
fn damage_gives_errors() {
    let link = format!("vmlinuz -> {}boot/vmlinuz-1", "./".repeat(40));
    let whole = image("ext2", &["boot/vmlinuz-1", &link, "etc/nd/cmdline"]);
    let near_data = |at: &usize| whole[at & !7..][..8] != [0; 8];
    let permits: Vec<usize> = (0..whole.len()).filter(near_data).collect();
    let mut random = fastrand::Rng::with_seed(1);
    let mut errors = 0;
    for _ in 0..5000 {
        let mut image = whole.clone();
        for _ in 0..8 {
            image[permits[random.usize(..permits.len())]] =
                [0, 255, random.u8(..)][random.usize(..3)];
        }
        errors += usize::from(kernel(image).is_err());
    }
    assert!(errors > 500, "{errors}");
}
