//! The flags that say what stands behind the rules. Every command takes them, since they change what the rules decide.

use crate::engine::FastCgiAddress;
use crate::proxy::upstream::UpstreamUrl;

#[derive(Clone, Debug, Default, clap::Args)]
#[group(conflicts_with = "config")]
#[command(next_help_heading = "Upstreams", about = None, long_about = None)]
pub struct OriginOptions {
    /// The default upstream: http://HOST:PORT, https://HOST or unix:PATH; files, which serves the document root; or echo,
    /// which answers with the request that would have been forwarded. Repeat it for a pool
    #[arg(long, value_name = "URL")]
    pub upstream: Vec<UpstreamUrl>,

    /// PHP-FPM, for the scripts of a site that `--upstream files` serves. Repeat it for a pool
    #[arg(long, value_name = "unix:PATH|HOST:PORT")]
    pub fastcgi: Vec<FastCgiAddress>,

    /// The old server. It gets whatever rerail does not answer or cannot run, exactly as it arrived.
    /// Give it once for http and once for https, so that each request keeps its scheme
    #[arg(long, value_name = "URL")]
    pub fallback: Vec<UpstreamUrl>,
}
