from .dual_sourcing import BaseSurge as BaseSurge
from .dual_sourcing import DualIndex as DualIndex
from .dual_sourcing import DualSourcing as DualSourcing
from .network import Echelon as Echelon
from .network import Network as Network
from .perishable import Perishable as Perishable
from .perishable import WasteAdjusted as WasteAdjusted
