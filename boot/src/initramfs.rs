//! What goes into the initramfs.

use std::fs;
use std::io::{BufWriter, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};

use crate::cpio::Archive;
use crate::libraries;
use crate::modules::{self, Index};
use crate::tool::output_of;

/// Each list is taken as far as the kernel has it.
const ALWAYS: &str = "ublk_drv nbd af_packet unix ext4 virtio_pci virtio_net";
const RDMA: &str = "rdma_ucm ib_uverbs rdma_rxe crc32_generic";
const COMMON_NICS: &str = "8139cp 8139too alx amd-xgbe atl1c atl1e atlantic be2net bnxt_en e100 e1000 e1000e ena enic \
    forcedeth gve hv_netvsc i40e iavf ice igb igbvf igc ixgbe ixgbevf jme mlx4_en mlx5_core pcnet32 r8169 sfc skge sky2 \
    tg3 via-rhine vmxnet3 xen-netfront xhci-pci ehci-pci asix ax88179_178a cdc_ether cdc_ncm r8152";
const COMMON_RDMA_ADAPTERS: &str = "bnxt_re irdma mlx4_ib mlx5_ib";
const OTHER_FILE_SYSTEMS: &str = "btrfs erofs squashfs xfs";
/// NIC drivers ask for these as they find their transceivers.
const PHY_DRIVERS: &str = "kernel/drivers/net/phy/";

/// These are links into `/usr`, so that a library is found by either of its paths.
const MERGED_FOLDERS: [&str; 4] = ["bin", "sbin", "lib", "lib64"];

/// The recipe for an initramfs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Initramfs {
    /// The kernel's `/lib/modules/RELEASE`.
    pub modules: PathBuf,
    /// The program `nd-init`.
    pub init: PathBuf,
    /// The program `nd-client`.
    pub client: PathBuf,
    /// Whether to add this machine's RDMA libraries, and the kernel's RDMA modules.
    pub rdma: bool,
    /// Whether to leave out every driver but virtio, and every file system but ext4.
    pub minimal: bool,
    /// More modules. Like the rest, each is loaded when a device or the kernel asks for it.
    pub extra_modules: Vec<String>,
    /// Whether to compress it, with gzip.
    pub compress: bool,
    /// The key of the one machine that is to boot it.
    pub key: Option<PathBuf>,
}

impl Initramfs {
    /// A compressed initramfs for common hardware, without RDMA.
    pub fn new(modules: PathBuf, init: PathBuf, client: PathBuf) -> Self {
        Self {
            modules,
            init,
            client,
            rdma: false,
            minimal: false,
            extra_modules: Vec::new(),
            compress: true,
            key: None,
        }
    }

    /// Builds it. `output` is replaced only by a whole archive.
    pub fn write(&self, output: &Path) -> Result<()> {
        let cannot_write = || format!("cannot write {}", output.display());
        ensure!(
            output.is_file() || !output.exists(),
            "{} is not a plain file; name one",
            output.display()
        );
        let file = tempfile::NamedTempFile::new_in(output.parent().unwrap_or(output))
            .with_context(cannot_write)?;
        if self.compress {
            let gzip =
                Command::new("gzip").arg("-n").stdin(Stdio::piped()).stdout(file.reopen()?).spawn();
            let mut gzip = gzip.context("cannot run gzip; install it")?;
            let packed = self.pack(gzip.stdin.take().context("gzip has no input")?);
            ensure!(gzip.wait()?.success(), "{}: gzip failed", cannot_write());
            packed?;
        } else {
            self.pack(file.as_file())?;
        }
        let mode: u32 = if self.key.is_some() { 0o600 } else { 0o644 };
        file.as_file().set_permissions(fs::Permissions::from_mode(mode))?;
        file.as_file().sync_all().with_context(cannot_write)?;
        file.persist(output).with_context(cannot_write)?;
        Ok(())
    }

    fn pack(&self, output: impl Write) -> Result<()> {
        let mut archive = Archive::new(BufWriter::new(output));
        for folder in MERGED_FOLDERS {
            archive.folder(format!("usr/{folder}"))?;
            archive.symlink(folder, &format!("usr/{folder}"))?;
        }
        archive.character_device("dev/console", 5, 1)?;
        archive.symlink("usr/sbin/modprobe", "/init")?;
        add_linked(&mut archive, &self.init, "/init".as_ref())?;
        add_linked(&mut archive, &self.client, "/usr/bin/nd-client".as_ref())?;
        if self.rdma {
            for library in libraries::for_rdma()? {
                add_linked(&mut archive, &library, &library)?;
            }
            for file in libraries::provider_list()? {
                archive.file(&file, 0o644, &read(&file)?)?;
            }
        }
        if let Some(key) = &self.key {
            archive.file(Path::new("/etc/nd/client.key"), 0o600, &read(key)?)?;
        }
        self.add_modules(&mut archive)?;
        Ok(archive.finish()?)
    }

    fn add_modules(&self, archive: &mut Archive<impl Write>) -> Result<()> {
        let index = Index::read(&self.modules)?;
        let folder = self.modules.display();
        ensure!(
            index.has("ublk_drv") || index.has("nbd"),
            "{folder} has neither ublk_drv nor nbd; use a kernel with one"
        );
        if let Some(unknown) = self.extra_modules.iter().find(|name| !index.has(name)) {
            bail!("{folder} has no module {unknown:?}; check its name");
        }
        let full = !self.minimal;
        let lists = [
            (true, ALWAYS),
            (self.rdma, RDMA),
            (full, COMMON_NICS),
            (full, OTHER_FILE_SYSTEMS),
            (full && self.rdma, COMMON_RDMA_ADAPTERS),
        ];
        let listed = lists
            .iter()
            .filter(|(wanted, _)| *wanted)
            .flat_map(|(_, list)| list.split_whitespace());
        let extra = self.extra_modules.iter().map(String::as_str);
        let plan = index.plan(listed.chain(extra).chain(index.under(PHY_DRIVERS).filter(|_| full)));

        let (dependencies, aliases) = index.subset(&plan);
        let mut add = |name: &str, contents: &[u8]| {
            archive.file(Path::new(modules::FOLDER).join(name), 0o644, contents)
        };
        add("modules.dep", dependencies.as_bytes())?;
        add("modules.alias", aliases.as_bytes())?;
        for (name, file) in plan {
            add(&format!("{name}.ko"), &read_module(&self.modules.join(file))?)?;
        }
        Ok(())
    }
}

/// Adds a program or library as `path`, with the libraries that it is linked to.
fn add_linked(archive: &mut Archive<impl Write>, source: &Path, path: &Path) -> Result<()> {
    archive.file(merged(path), 0o755, &read(source)?)?;
    for library in libraries::needed_by(source)? {
        archive.file(merged(&library), 0o755, &read(&library)?)?;
    }
    Ok(())
}

fn merged(path: &Path) -> PathBuf {
    let path = path.strip_prefix("/").unwrap_or(path);
    if MERGED_FOLDERS.iter().any(|folder| path.starts_with(folder)) {
        Path::new("usr").join(path)
    } else {
        path.to_owned()
    }
}

/// Not every kernel can decompress its own modules.
fn read_module(file: &Path) -> Result<Vec<u8>> {
    let tool = match file.extension().and_then(|extension| extension.to_str()) {
        Some("xz") => "xz",
        Some("zst") => "zstd",
        Some("gz") => "gzip",
        _ => return read(file),
    };
    output_of(Command::new(tool).args(["-dc", "--"]).arg(file))
}

fn read(file: &Path) -> Result<Vec<u8>> {
    fs::read(file).with_context(|| format!("cannot read {}", file.display()))
}
