<?php echo htmlspecialchars($_GET["route"] ?? "home");
