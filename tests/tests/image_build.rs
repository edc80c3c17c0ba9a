//! `ndctl image build`, when it cannot finish. What it makes is booted in `debian/`.

use std::fs;

use nd_lab::{Run, Scratch, Signal, debian_system, image_build, wait_until};

fn assert_untouched(folder: &Scratch) {
    assert_eq!(fs::read(folder.join("image")).unwrap(), b"old");
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1, "it left something behind");
    let mounts = fs::read_to_string("/proc/mounts").unwrap();
    assert!(!mounts.contains(folder.path().to_str().unwrap()), "{mounts}");
}

#[test]
fn bad_input_is_named_and_the_old_image_stays() {
    let folder = Scratch::new();
    let inputs = Scratch::new();
    let image = folder.write("image", "old");
    inputs.write("list", "vim\n--force-yes\n");
    inputs.write("key", "-----BEGIN OPENSSH PRIVATE KEY-----\n");
    inputs.write("empty", "");
    inputs.write("plain/file", "");
    // It gets as far as running something in the system, with its mounts in place.
    let packages = ["initramfs-tools", "systemd-sysv", "udev", "e2fsprogs"];
    let status = packages.map(|name| format!("Package: {name}\nStatus: install ok installed\n\n"));
    inputs.write("hollow/var/lib/dpkg/status", status.concat());
    inputs.write("hollow/boot/vmlinuz-1", "");
    for (arguments, cause) in [
        (["--package", "a;b"], "is not a name"),
        (["--packages", "list"], "\"--force-yes\" is not a name"),
        (["--ssh-key", "key"], "private key"),
        (["--root-password-file", "empty"], "first line"),
        (["--kernel-options", "a || shell"], "iPXE would interpret"),
        (["--from", "missing"], "cannot read \"missing\""),
        (["--from", "list"], "tar: "),
        (["--from", "plain"], "not the top of a Debian system"),
        (["--from", "hollow"], "chroot: failed to run"),
        (["--from", folder.path().to_str().unwrap()], "would be inside"),
    ] {
        let error = image_build(&image).current_dir(inputs.path()).args(arguments).run().failure();
        assert!(error.contains(cause), "{arguments:?}: {error}");
        assert_untouched(&folder);
    }
}

#[test]
fn an_interrupted_build_leaves_nothing() {
    let folder = Scratch::new();
    let system = debian_system(nd_tests::DEBIAN_PACKAGES);
    let mut build = image_build(&folder.write("image", "old")).arg("--from").arg(system).start();
    wait_until("the system to be unpacked in part", || {
        assert!(build.is_running(), "{}", build.output());
        fs::read_dir(folder.path())
            .unwrap()
            .any(|entry| entry.unwrap().path().join("root/usr").exists())
    });
    build.signal(Signal::SIGINT);
    assert_eq!(build.wait().failure(), "ndctl: interrupted: nothing was written\n");
    assert_untouched(&folder);
}
