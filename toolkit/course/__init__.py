"""The lessons as a course: students' copies, the final project, marking and slides.

Students import only `project`, which needs neither nbgrader nor cryptography.
"""
