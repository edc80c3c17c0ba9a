//! The NBD door's certificate, and whose certificates it accepts.

use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{RootCertStore, ServerConfig};
use std::{path::Path, sync::Arc};

/// The certificate with which NBD offers TLS, and whether clients must use it.
#[derive(Clone, Debug)]
pub struct TlsSettings {
    pub(super) config: Arc<ServerConfig>,
    pub(super) is_required: bool,
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(found) if found.is_empty() => {
            Err(format!("{path:?} has no certificate: name a PEM file that has one"))
        }
        found => found.map_err(|error| {
            format!("cannot read the certificates in {path:?} ({error}): name a PEM file")
        }),
    }
}

impl TlsSettings {
    /// Reads the PEM files. With an `authority`, a client that starts TLS must show a certificate that it signed.
    pub fn load(
        certificate: &Path,
        key: &Path,
        authority: Option<&Path>,
        is_required: bool,
    ) -> Result<Self, String> {
        #[allow(
            deprecated,
            reason = "ring lacks only post-quantum key exchange, and is a small build"
        )]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let builder = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .map_err(|error| format!("cannot set up TLS ({error}): use --nbd-tls off"))?;
        let builder = match authority {
            Some(path) => {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(certificates(path)?);
                let verifier =
                    WebPkiClientVerifier::builder_with_provider(roots.into(), provider).build();
                builder.with_client_cert_verifier(
                    verifier.map_err(|error| format!("cannot trust {path:?} ({error}): give --nbd-tls-ca a PEM file with the authority's certificate"))?,
                )
            }
            None => builder.with_no_client_auth(),
        };
        // The parser's own words could quote the key.
        let secret = PrivateKeyDer::from_pem_file(key).map_err(|_| {
            format!(
                "cannot read a private key from {key:?}: name a PEM file that this user may read"
            )
        })?;
        let mut config = builder
            .with_single_cert(certificates(certificate)?, secret)
            .map_err(|error| format!("cannot use {certificate:?} with the key {key:?} ({error}): give --nbd-tls-key the key that belongs to that certificate"))?;
        config.send_tls13_tickets = 0;
        config.session_storage = Arc::new(NoServerSessionStorage {});
        Ok(Self { config: config.into(), is_required })
    }
}
