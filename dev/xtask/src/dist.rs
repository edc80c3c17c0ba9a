//! `cargo xtask dist`: two Debian packages and a tarball.

use crate::commands::{Result, cargo, run_visibly, step, target_folder};
use nd_lab::{Run, Scratch, workspace};
use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

const VERSION: &str = env!("CARGO_PKG_VERSION");

#[derive(clap::Args)]
pub struct DistFlags {
    /// Pack the programs in this folder, and build none
    #[arg(long, value_name = "DIR")]
    programs: Option<PathBuf>,
    /// [default: target/dist]
    #[arg(long, value_name = "DIR")]
    output: Option<PathBuf>,
}

/// One package's files.
struct Tree<'a> {
    root: PathBuf,
    programs: &'a Path,
}

fn failed(path: &Path) -> impl Fn(std::io::Error) -> String {
    move |error| {
        format!(
            "cannot pack {} ({error}): check that it exists, and that there is room",
            path.display()
        )
    }
}

impl Tree<'_> {
    fn place(&self, name: &str) -> Result<PathBuf> {
        let path = self.root.join(name);
        if let Some(folder) = path.parent() {
            fs::create_dir_all(folder).map_err(failed(folder))?;
        }
        Ok(path)
    }

    fn write(&self, name: &str, mode: u32, contents: impl AsRef<[u8]>) -> Result {
        let path = self.place(name)?;
        fs::write(&path, contents)
            .and_then(|()| fs::set_permissions(&path, fs::Permissions::from_mode(mode)))
            .map_err(failed(&path))
    }

    /// `source` is in the source tree, unless it is absolute.
    fn copy(&self, source: impl AsRef<Path>, name: &str, mode: u32) -> Result {
        let source = workspace().join(source);
        self.write(name, mode, fs::read(&source).map_err(failed(&source))?)
    }

    /// Copies the files in `source`, and in the folders below it.
    fn copy_folder(&self, source: &Path, name: &str) -> Result {
        for entry in fs::read_dir(source).map_err(failed(source))? {
            let entry = entry.map_err(failed(source))?;
            let name = format!("{name}/{}", entry.file_name().display());
            if entry.path().is_dir() {
                self.copy_folder(&entry.path(), &name)?;
            } else {
                self.copy(entry.path(), &name, 0o644)?;
            }
        }
        Ok(())
    }

    fn link(&self, name: &str, target: &str) -> Result {
        symlink(target, self.place(name)?).map_err(failed(&self.root))
    }

    fn program(&self, name: &str, folder: &str) -> Result {
        self.copy(self.programs.join(name), &format!("{folder}/{name}"), 0o755)?;
        run_visibly(Command::new("strip").arg(self.root.join(folder).join(name)))
    }

    fn manual(&self, page: &str) -> Result {
        let name = format!("usr/share/man/man{}/{page}", &page[page.len() - 1..]);
        self.copy(format!("man/{page}"), &name, 0o644)?;
        run_visibly(Command::new("gzip").arg("-9n").arg(self.root.join(name)))
    }

    /// `arguments` make `program` print the script for `name`, once the shell follows them.
    fn completions(&self, program: &str, arguments: &str, name: &str) -> Result {
        let places = [
            ("bash", format!("bash-completion/completions/{name}")),
            ("zsh", format!("zsh/vendor-completions/_{name}")),
            ("fish", format!("fish/vendor_completions.d/{name}.fish")),
        ];
        places.iter().try_for_each(|(shell, place)| {
            let script = Command::new(self.programs.join(program))
                .args(arguments.split(' '))
                .arg(shell)
                .check();
            self.write(&format!("usr/share/{place}"), 0o644, script)
        })
    }

    fn server(&self) -> Result {
        self.program("nd-server", "usr/bin")?;
        // Debian's package for NVDIMMs owns /usr/bin/ndctl.
        self.program("ndctl", "usr/lib/nd/bin")?;
        self.link("usr/bin/nd-ctl", "../lib/nd/bin/ndctl")?;
        for page in ["nd-server.8", "ndctl.8", "nd.local.5", "nd.toml.5"] {
            self.manual(page)?;
        }
        self.link("usr/share/man/man8/nd-ctl.8.gz", "ndctl.8.gz")?;
        self.completions("nd-server", "--completions", "nd-server")?;
        self.completions("ndctl", "completions --name nd-ctl", "nd-ctl")?;
        self.write(
            "usr/share/nd/ndctl.bash",
            0o644,
            Command::new(self.programs.join("ndctl")).args(["completions", "bash"]).check(),
        )?;
        self.copy("etc/nd-server.service", "lib/systemd/system/nd-server.service", 0o644)?;
        self.copy("etc/nd.toml.example", "etc/nd/nd.toml", 0o644)?;
        for example in ["nd.local.example", "nd.toml.example", "wireshark/nd.lua"] {
            self.copy(format!("etc/{example}"), &format!("usr/share/nd/{example}"), 0o644)?;
        }
        self.copy_folder(&workspace().join("docs"), "usr/share/doc/nd-server")
    }

    fn client(&self) -> Result {
        for name in ["nd-client", "nd-init", "nd-mkinitramfs"] {
            self.program(name, "usr/bin")?;
        }
        for page in ["nd-client.8", "nd-mkinitramfs.8", "nd.4"] {
            self.manual(page)?;
        }
        self.completions("nd-client", "completions", "nd-client")?;
        self.copy("etc/udev/61-nd-nvme.rules", "lib/udev/rules.d/61-nd-nvme.rules", 0o644)?;
        let hook = ["hooks/nd", "scripts/local-top/nd", "scripts/init-bottom/nd"];
        hook.iter().try_for_each(|file| {
            self.copy(
                format!("etc/initramfs-tools/{file}"),
                &format!("usr/share/initramfs-tools/{file}"),
                0o755,
            )
        })
    }

    /// Adds the files of `etc/debian/PACKAGE`.
    fn describe(&self, package: &str, architecture: &str) -> Result {
        let folder = workspace().join("etc/debian").join(package);
        for file in fs::read_dir(&folder).map_err(failed(&folder))?.flatten() {
            let text = fs::read_to_string(file.path()).map_err(failed(&folder))?;
            let text = text.replace("@VERSION@", VERSION).replace("@ARCHITECTURE@", architecture);
            self.write(
                &format!("DEBIAN/{}", file.file_name().display()),
                if text.starts_with("#!") { 0o755 } else { 0o644 },
                text,
            )?;
        }
        Ok(())
    }
}

pub fn run(DistFlags { programs, output }: DistFlags) -> Result {
    let target = target_folder();
    if programs.is_none() {
        step("Building");
        run_visibly(&mut cargo(
            "build --release --locked -p nd-server -p nd-client -p ndctl -p nd-boot",
        ))?;
    }
    let programs = programs.unwrap_or(target.join("release"));
    let output = output.unwrap_or(target.join("dist"));
    let programs = programs.canonicalize().map_err(failed(&programs))?;
    let scratch = Scratch::new();
    nix::sys::stat::umask(nix::sys::stat::Mode::from_bits_truncate(0o022));
    fs::create_dir_all(&output).map_err(failed(&output))?;
    step("Packing");
    let architecture = Command::new("dpkg").arg("--print-architecture").check();
    let architecture = architecture.trim();
    let whole = format!("nd-{VERSION}-{}", std::env::consts::ARCH);
    let tree = |name: &str| Tree { root: scratch.join(name), programs: &programs };
    for (package, fill) in [("nd-server", Tree::server as fn(&_) -> _), ("nd-client", Tree::client)]
    {
        let tree = tree(package);
        let file = output.join(format!("{package}_{VERSION}_{architecture}.deb"));
        fill(&tree)?;
        tree.copy("LICENSE-MIT", &format!("usr/share/doc/{package}/copyright"), 0o644)?;
        run_visibly(Command::new("cp").arg("-aT").arg(&tree.root).arg(scratch.join(&whole)))?;
        tree.describe(package, architecture)?;
        Command::new("dpkg-deb")
            .args(["--root-owner-group", "-Zgzip", "--build"])
            .arg(&tree.root)
            .arg(&file)
            .check();
        println!("{}", file.display());
    }
    for name in ["README.md", "LICENSE-MIT", "LICENSE-APACHE"] {
        tree(&whole).copy(name, name, 0o644)?;
    }
    let file = output.join(format!("{whole}.tar.gz"));
    run_visibly(
        Command::new("tar")
            .args(["--owner=0", "--group=0", "--sort=name", "-czf"])
            .arg(&file)
            .arg("-C")
            .arg(scratch.path())
            .arg(&whole),
    )?;
    println!("{}", file.display());
    Ok(())
}
