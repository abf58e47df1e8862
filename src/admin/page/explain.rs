//! `rerail explain` for the page. The request is only ever simulated, so asking is a GET.

use crate::engine::Rules;
use crate::proxy::Plan;
use crate::workbench::explain::{Explainer, Explanation, LOOPBACK, Question, USUAL_MOST_STEPS};

/// With every rule's miss shown.
const MOST_STEPS: usize = 2000;

/// `get` gives the form's fields that are filled in. `edited` takes the place of some sites' rules.
pub fn answer(
    get: impl Fn(&str) -> Option<String>,
    plan: &Plan,
    edited: &[(usize, Rules)],
) -> Result<Explanation, String> {
    let address = get("url").unwrap_or_default().parse().map_err(|cause| format!("URL: {cause}"))?;
    let lines = get("headers").unwrap_or_default();
    let lines = lines.lines().map(str::trim).filter(|line| !line.is_empty());
    let headers =
        lines.map(|line| line.parse().map_err(|cause| format!("{line}: {cause}"))).collect::<Result<_, _>>()?;
    let client = get("client").map_or(Ok(LOOPBACK), |client| client.trim().parse());
    let client = client.map_err(|_| "Client: expected an IP address")?;
    let question = Question::new(get("method").as_deref(), address, headers, get("body").map(Into::into), client);
    let every_rule = get("all").is_some();
    let most_steps = if every_rule { MOST_STEPS } else { USUAL_MOST_STEPS };
    let follows = get("follow").is_some();
    Ok(Explainer { edited, every_rule, most_steps, follows, ..Explainer::new(plan) }.explain(question))
}
