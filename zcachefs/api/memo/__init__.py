"""`memoize`, which finds a function's result by a key that covers all that the result depends on.

| module | job |
| --- | --- |
| `decorator` | wraps the function, and makes a key of the arguments and the fingerprint |
| `arguments` | writes equivalent calls, such as `f(1)` and `f(x=1)`, in one way |
| `dependencies` | gives one fingerprint for all the code and values that a function reaches |
| `definitions` | lists the variables of one function, class or module |
| `bytecode` | finds what a piece of code reads and writes, and digests it |
| `variables` | follows one variable's value, leaving out the changes that the function makes |
| `digests` | hashes a value, alike in every process |
| `instances` | says what an instance consists of, and whether it can change |
| `resources` | stands in for what has no digest, such as a lock or a connection |
| `modules` | tells the user's modules from installed ones |
| `checks` | shows cheaply that nothing has changed, so that a hit digests only its arguments |

Nothing here takes a lock. Threads that race repeat each other's work, and publish it by a single
assignment.
"""
