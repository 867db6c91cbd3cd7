-- Ends the generation, and keeps its topology for the next.
require_generation()
end_generation()
return {}
