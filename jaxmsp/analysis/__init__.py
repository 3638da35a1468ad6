"""Questions about a model beside its optimum: the worth of a decision or of information, and the backends' speed."""
