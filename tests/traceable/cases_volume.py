"""Every public function is convenient. The methods of an operator are traced in tests/volume."""

CASES = {}
