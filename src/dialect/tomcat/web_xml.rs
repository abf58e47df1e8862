//! Reads what rerail needs of `WEB-INF/web.xml`: mappings, welcome files, types, error pages and the session's name.
//!
//! Where rerail serves the files, whatever else Tomcat would run for them may be a guard. So the elements of web.xml are
//! held against a list of those that are read or known to be harmless.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::application::{Application, ContextPath, DefaultServlet, ErrorPage, Servlet};
use super::{context_xml, url};
use crate::dialect::common::xml::{self, Element};
use crate::engine::{Loader, Span};

const KNOWN_ELEMENTS: &str = "servlet servlet-mapping filter filter-mapping security-constraint jsp-config taglib \
    welcome-file-list session-config mime-mapping error-page description display-name icon distributable module-name \
    context-param listener login-config security-role deny-uncovered-http-methods absolute-ordering default-context-path \
    request-character-encoding response-character-encoding locale-encoding-mapping-list env-entry ejb-ref ejb-local-ref \
    service-ref resource-ref resource-env-ref message-destination message-destination-ref persistence-context-ref \
    persistence-unit-ref post-construct pre-destroy data-source mail-session";

const DEFAULT_SERVLET: &str = "org.apache.catalina.servlets.DefaultServlet";

pub fn load(context_path: ContextPath, root: Option<&Path>, loader: &mut Loader) -> Application {
    let mut application = Application {
        context_path,
        root: root.map_or(Vec::new(), |root| root.as_os_str().as_bytes().into()),
        welcome_files: ["index.html", "index.htm", "index.jsp"].map(String::from).into(),
        session_cookie: "JSESSIONID".into(),
        session_parameter: "jsessionid=".into(),
        ..Application::default()
    };
    if let Some(folder) = root.map(|root| root.join("WEB-INF")) {
        application.has_code = folder.join("classes").is_dir() || folder.join("lib").is_dir();
        let path = folder.join("web.xml");
        if path.exists()
            && let Some(descriptor) = loader.read(&path, None).and_then(|source| xml::parse(source, loader))
        {
            read(&descriptor, &mut application, loader);
        }
    }
    if let Some(root) = root {
        context_xml::load(&root.join("META-INF/context.xml"), &mut application, loader);
    }
    for pattern in ["*.jsp", "*.jspx"] {
        application.servlets.insert(pattern, Servlet::Jsp);
    }
    if !application.default_servlet.is_remapped {
        application.servlets.insert("/", Servlet::Default);
    }
    if application.has_code && loader.options.deployment.serves_files() {
        let message = "the application has classes, which may guard its files by filters that web.xml does not show";
        loader
            .warn("code-may-guard-files", None, message)
            .help("rerail serves those files to everyone; check that none is private");
    }
    application
}

/// The elements that names lead to, whatever their namespace prefix.
fn below(element: &Element, names: &[&str]) -> Vec<Element> {
    names.iter().fold(vec![element.clone()], |parents, &name| {
        let children = parents.iter().flat_map(Element::children);
        children.filter(|child| child.name().rsplit(':').next() == Some(name)).collect()
    })
}

fn text(element: &Element, names: &[&str]) -> Option<String> {
    below(element, names).first().map(Element::content)
}

fn read(descriptor: &Element, application: &mut Application, loader: &mut Loader) {
    read_servlets(descriptor, application, loader);
    for pattern in below(descriptor, &["jsp-config", "jsp-property-group", "url-pattern"]) {
        application.guarded.insert(&pattern.content(), report("jsp-property-group", &pattern, loader));
    }
    read_guards(descriptor, application, loader);

    if !below(descriptor, &["welcome-file-list"]).is_empty() {
        let names = below(descriptor, &["welcome-file-list", "welcome-file"]);
        let names = names.iter().map(|name| name.content().trim_start_matches('/').to_owned());
        application.welcome_files = names.filter(|name| !name.is_empty() && !name.contains("..")).collect();
    }
    if let Some(name) = text(descriptor, &["session-config", "cookie-config", "name"]) {
        application.name_session(&name);
    }
    for mapping in below(descriptor, &["mime-mapping"]).iter().rev() {
        if let (Some(extension), Some(media_type)) = (text(mapping, &["extension"]), text(mapping, &["mime-type"])) {
            application.media_types.insert(extension.to_ascii_lowercase().as_bytes(), media_type);
        }
    }
    let pages = below(descriptor, &["error-page"]);
    application.error_pages = pages.iter().rev().filter_map(error_page).collect();
}

pub fn is_among(names: &str, name: &str) -> bool {
    names.split_whitespace().any(|known| known == name)
}

fn read_servlets(descriptor: &Element, application: &mut Application, loader: &mut Loader) {
    let declared = below(descriptor, &["servlet"]);
    let declaration_of = |name| declared.iter().find(|it| text(it, &["servlet-name"]).as_deref() == Some(name));
    let mut replacement = None;
    if let Some(servlet) = declaration_of("default") {
        if text(servlet, &["servlet-class"]).as_deref() == Some(DEFAULT_SERVLET) {
            read_default_servlet(servlet, &mut application.default_servlet, loader);
        } else {
            replacement = Some(servlet);
        }
    }
    for mapping in below(descriptor, &["servlet-mapping"]) {
        let name = text(&mapping, &["servlet-name"]).unwrap_or_default();
        application.default_servlet.is_remapped |= name == "default";
        for pattern in below(&mapping, &["url-pattern"]) {
            let servlet = match name.as_str() {
                "default" if replacement.is_none() => Servlet::Default,
                "jsp" if declaration_of("jsp").is_none() => Servlet::Jsp,
                _ => Servlet::Declared(report("servlet-mapping", &pattern, loader)),
            };
            application.servlets.insert(&pattern.content(), servlet);
        }
    }
    // Tomcat's own web.xml maps `/` by the servlet's name, whatever its class.
    if let Some(servlet) = replacement
        && !application.default_servlet.is_remapped
    {
        application.servlets.insert("/", Servlet::Declared(report("servlet", servlet, loader)));
    }
}

fn read_default_servlet(servlet: &Element, settings: &mut DefaultServlet, loader: &mut Loader) {
    for parameter in below(servlet, &["init-param"]) {
        let is_on = text(&parameter, &["param-value"]).is_some_and(|value| value.eq_ignore_ascii_case("true"));
        match text(&parameter, &["param-name"]).as_deref() {
            Some("listings") if is_on => settings.listings = Some(report("init-param", &parameter, loader)),
            Some("readonly") if !is_on => settings.writable = Some(report("init-param", &parameter, loader)),
            _ => {}
        }
    }
}

fn read_guards(descriptor: &Element, application: &mut Application, loader: &mut Loader) {
    for element in descriptor.children() {
        let name = element.name().rsplit(':').next().unwrap_or_default();
        if !is_among(KNOWN_ELEMENTS, name) {
            application.guarded.insert("/*", report(name, &element, loader));
        }
    }
    for pattern in below(descriptor, &["filter-mapping", "url-pattern"]) {
        let written = pattern.content();
        let span = report("filter-mapping", &pattern, loader);
        application.guarded.insert(if written == "*" { "/*" } else { &written }, span);
    }
    for name in below(descriptor, &["filter-mapping", "servlet-name"]) {
        if matches!(name.content().as_str(), "default" | "*") {
            application.guarded.insert("/*", report("filter-mapping", &name, loader));
        }
    }
    for pattern in below(descriptor, &["security-constraint", "web-resource-collection", "url-pattern"]) {
        application.guarded.insert(&pattern.content(), report("security-constraint", &pattern, loader));
    }
}

/// `None` for the page of an exception, which only code can throw.
fn error_page(page: &Element) -> Option<ErrorPage> {
    if text(page, &["exception-type"]).is_some() {
        return None;
    }
    let status = text(page, &["error-code"]).map(|code| code.parse()).transpose().ok()?;
    let written = text(page, &["location"]).filter(|location| location.starts_with('/'))?;
    let mut location = Vec::new();
    url::decode_path(written.split('?').next()?.as_bytes(), &mut location).ok()?;
    Some(ErrorPage { span: page.span(), status, location })
}

/// Tells of paths that only Tomcat can serve, where rerail serves the files.
pub fn report(feature: &str, element: &Element, loader: &mut Loader) -> Span {
    let deployment = loader.options.deployment;
    let message = format!("only Tomcat can run this `<{feature}>`");
    if deployment.serves_files() && deployment.has_fallback() {
        loader.fall_back(feature, element.span(), "path", message);
    } else if deployment.serves_files() {
        loader
            .warn("cannot-run", element.span(), format!("{message}, so its requests get 403"))
            .help("pass `--fallback URL` to leave them to the old server");
    }
    element.span()
}
