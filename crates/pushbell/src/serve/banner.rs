//! What the server prints once it is ready.

use std::io::{self, Write};

use super::Args;
use super::admin::AdminPort;
use super::ports::{Ports, reachable};
use super::role::Role;
use super::services::Service;
use crate::terminal::{own_command, quoted};

/// The banner's lines for the try-it page and the dashboard.
pub(super) fn pages(
    args: &Args,
    ports: &Ports,
    admin: Option<&AdminPort>,
) -> Vec<(&'static str, String)> {
    let try_it = (args.try_it && args.role != Role::Endpoint)
        .then(|| ("Try it", format!("{}/", ports.public_url)));
    let dashboard = admin.map(|admin| match &admin.token_file {
        Some(file) => (
            "Dashboard",
            format!("{}, with the token in {}", admin.url, file.display()),
        ),
        None => ("Dashboard", admin.url.clone()),
    });
    try_it.into_iter().chain(dashboard).collect()
}

pub(super) fn print(ports: &Ports, pages: &[(&str, String)], storage: &str, args: &Args) {
    // The server works whether or not anyone reads this.
    let _ = write(&mut io::stdout().lock(), ports, pages, storage, args);
}

fn write(
    out: &mut impl Write,
    ports: &Ports,
    pages: &[(&str, String)],
    storage: &str,
    args: &Args,
) -> io::Result<()> {
    let plain = ports
        .plain
        .tcp()
        .map(|tcp| format!("ws://{}/", reachable(tcp)));
    writeln!(out, "Pushbell {} is ready.\n", env!("CARGO_PKG_VERSION"))?;
    writeln!(
        out,
        "  Devices   {}",
        plain.clone().unwrap_or(ports.plain.to_string())
    )?;
    for &(service, address) in &ports.secure {
        // A certificate from ACME is valid only for its domains.
        let address = match args.acme.acme_domain.first() {
            Some(domain) => format!("{domain}:{}", address.port()),
            None => reachable(address),
        };
        match service {
            Service::Web => writeln!(out, "            wss://{address}/")?,
            Service::Ppns => writeln!(out, "  PPNS      {address}")?,
            Service::Apns => writeln!(out, "  APNs      {address}")?,
            Service::Feedback => writeln!(out, "  Feedback  {address}")?,
        }
    }
    writeln!(out, "  Senders   {}", ports.public_url)?;
    for (label, text) in pages {
        writeln!(out, "  {label:10}{text}")?;
    }
    let access = match args.private {
        true => "Private: a new device needs an access token",
        false => "Anyone may subscribe; --private demands an access token",
    };
    writeln!(out, "  Access    {access}")?;
    writeln!(out, "  Storage   {storage}")?;
    if let Some(ca) = &ports.ca {
        writeln!(out, "  Local CA  {}", ca.display())?;
    }
    let pushbell = own_command();
    let trust = ports
        .ca
        .as_deref()
        .map(|ca| format!(" --ca {}", quoted(ca)))
        .unwrap_or_default();
    let mut server = plain.unwrap_or(ports.public_url.to_string());
    writeln!(out, "\nTry these next, each in its own terminal:\n")?;
    if args.private {
        writeln!(
            out,
            "  {pushbell} access create NAME{}",
            args.storage.suggested_flags()
        )?;
        server = "THE_URL_THAT_IT_PRINTS".to_owned();
    }
    writeln!(out, "  {pushbell} listen --server {server}{trust}")?;
    writeln!(out, "  {pushbell} send subscription.json hello{trust}\n")
}
