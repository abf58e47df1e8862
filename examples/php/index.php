<?php
// A front controller: it routes by the URL that the client asked for.
$notes = json_decode(file_get_contents(__DIR__ . '/private/notes.json'), true);
$path = explode('?', $_SERVER['REQUEST_URI'])[0];

if ($path === '/') {
    $text = 'Choose a note.';
} elseif (preg_match('~^/notes/(\w+)$~', $path, $match) && isset($notes[$match[1]])) {
    $text = $notes[$match[1]];
} else {
    http_response_code(404);
    $text = 'There is no such note.';
}
?>
<!doctype html>
<title>Notes</title>
<link rel="stylesheet" href="/assets/site.css">
<nav>
<?php foreach (array_keys($notes) as $name): ?>
  <a href="/notes/<?= urlencode($name) ?>"><?= htmlspecialchars($name) ?></a>
<?php endforeach ?>
</nav>
<p><?= htmlspecialchars($text) ?></p>
